"""Redraw the pictures in docs/images from the bundled data. The one of the report needs Chromium.

python benchmarks/pictures.py
"""

import shutil
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import stackmort as sm
from stackmort.reporting.palette import INK

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"


def draw_forecast(forecast: sm.Forecast, path: Path) -> None:
    figure = Figure((10, 4), layout="constrained")
    figure.get_layout_engine().set(wspace=0.06, w_pad=0.12, h_pad=0.08)
    left, right = figure.subplots(1, 2)
    sm.plots.life_expectancy(forecast, age=65, ax=left)
    sm.plots.fan(forecast, ax=right)
    for ax in (left, right):
        title = ax.get_title("left")
        ax.set_title(f"{title}, Danish women", loc="left", fontsize=10.5, fontweight="bold", color=INK, pad=8)
    figure.savefig(path, dpi=170)


def photograph_report(forecast: sm.Forecast, path: Path, chromium: str) -> None:
    """The page down to the end of its first section."""
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        page = browser.new_page(viewport={"width": 1000, "height": 800}, device_scale_factor=1.5)
        page.goto(sm.write_report(forecast, Path(folder) / "report.html").as_uri())
        height = page.evaluate("document.querySelector('#answer').getBoundingClientRect().bottom") + 30
        page.screenshot(path=path, full_page=True, clip={"x": 0, "y": 0, "width": 1000, "height": height})


def main() -> None:
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        sys.exit("chromium is not on PATH. Install it, for example with apt-get install chromium.")
    data = sm.load_example("denmark", sex="female").sel(age=slice(50, 90), year=slice(1983, 2012))
    fit = sm.recommended().fit(data, seed=1)
    IMAGES.mkdir(exist_ok=True)
    draw_forecast(fit.forecast(horizon=20, draws=20_000), IMAGES / "forecast.png")
    photograph_report(fit.forecast(horizon=10), IMAGES / "report.png", chromium)


if __name__ == "__main__":
    main()
