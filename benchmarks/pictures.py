"""Redraw the pictures in docs/images from the bundled data. The one of the report needs Chromium.

python -m benchmarks.pictures
"""

import shutil
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import stackmort as sm
from stackmort.core.panel_forecast import PanelForecast
from stackmort.reporting.palette import INK

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"


def draw_forecast(futures: PanelForecast, path: Path) -> None:
    figure = Figure((11, 3.8), layout="constrained")
    figure.get_layout_engine().set(wspace=0.05, w_pad=0.1, h_pad=0.08)
    left, middle, right = figure.subplots(1, 3)
    sm.plots.life_expectancy(futures, ax=left)
    sm.plots.sex_gap(futures, ax=middle)
    sm.plots.fan(futures, ages=[60, 75, 90], ax=right)
    for ax, title in ((left, "Life expectancy at 65, Denmark"), (middle, "Women less men")):
        ax.set_title(title, loc="left", fontsize=10.5, fontweight="bold", color=INK, pad=8)
    figure.savefig(path, dpi=160)


def photograph_report(forecast: sm.Forecast, path: Path, chromium: str) -> None:
    """The page down to the end of its main results."""
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        page = browser.new_page(viewport={"width": 1000, "height": 800}, device_scale_factor=1.5)
        page.goto(sm.write_report(forecast, Path(folder) / "report.html").as_uri())
        height = page.evaluate("document.querySelector('#results').getBoundingClientRect().bottom") + 30
        page.screenshot(path=path, full_page=True, clip={"x": 0, "y": 0, "width": 1000, "height": height})


def main() -> None:
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        sys.exit("chromium is not on PATH. Install it, for example with apt-get install chromium.")
    sexes = {("Denmark", sex): sm.load_example("denmark", sex=sex) for sex in ("male", "female")}
    fit = sm.recommended(ages=(50, 90)).fit(sm.Panel(sexes).sel(year=slice(1983, 2012)), seed=1)
    IMAGES.mkdir(exist_ok=True)
    draw_forecast(fit.forecast(horizon=20, draws=8000), IMAGES / "forecast.png")
    photograph_report(fit["Denmark", "female"].forecast(horizon=10), IMAGES / "report.png", chromium)


if __name__ == "__main__":
    main()
