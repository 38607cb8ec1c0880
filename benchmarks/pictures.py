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
from stackmort.reporting.palette import INK, SEXES

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"


def draw_weights(fits: sm.PanelFit, path: Path) -> None:
    figure = Figure((10, 3.3), layout="constrained")
    figure.get_layout_engine().set(wspace=0.06, w_pad=0.1, h_pad=0.08)
    for ((country, sex), fit), ax in zip(fits.items(), figure.subplots(1, 2), strict=True):
        sm.plots.weights(fit, ax=ax)
        title = f"{country}, {SEXES[sex][0].lower()}"
        ax.set_title(title, loc="left", fontsize=10.5, fontweight="bold", color=INK, pad=8)
        ax.xaxis.label.set_text("Stacking weight, with its 90% range")
    figure.savefig(path, dpi=160)


def photograph_report(forecast: sm.Forecast, path: Path, chromium: str) -> None:
    """The page down to the end of its hypotheses."""
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        page = browser.new_page(viewport={"width": 1000, "height": 800}, device_scale_factor=1.5)
        page.goto(sm.write_report(forecast, Path(folder) / "report.html").as_uri())
        height = page.evaluate("document.querySelector('#hypotheses').getBoundingClientRect().bottom") + 30
        page.screenshot(path=path, full_page=True, clip={"x": 0, "y": 0, "width": 1000, "height": height})


def main() -> None:
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        sys.exit("chromium is not on PATH. Install it, for example with apt-get install chromium.")
    sexes = sm.Panel({("Denmark", sex): sm.load_example("denmark", sex=sex) for sex in SEXES})
    draw_weights(sm.forecast(sexes, sm.published()).fit, IMAGES / "weights.png")
    photograph_report(sm.forecast(sexes["Denmark", "female"]), IMAGES / "report.png", chromium)


if __name__ == "__main__":
    main()
