"""The pictures in a report, read off their own axes as a reader would."""

import base64
import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

import stackmort as sm
from tests.reporting.pages import HOSTILE
from tests.valuation.toys import Trend, from_rates

SVG = {"": "http://www.w3.org/2000/svg"}


def pictures_of(source, folder):
    page = sm.write_report(source, folder / "report.html").read_text(encoding="utf-8")
    roots = [ElementTree.fromstring(base64.b64decode(one)) for one in re.findall(r'base64,([^"]+)"', page)]
    return {root.find("text", SVG).text: root for root in roots}


@pytest.fixture(scope="module")
def pictures(forecast, tmp_path_factory):
    return pictures_of(forecast, tmp_path_factory.mktemp("pictures"))


def scale(picture, axis, transform=float):
    """The line through an axis's labelled ticks, from a place in the picture to a value."""
    anchor, baseline = ("middle", 0) if axis == "x" else ("end", 3)
    ticks = [
        (float(text.get(axis)) - baseline, transform(float(text.text.rstrip("%").replace(",", ""))))
        for text in picture.findall(f"text[@text-anchor='{anchor}']", SVG)
        if re.fullmatch(r"[\d.,]+%?", text.text or "")
    ]
    return np.polynomial.Polynomial.fit(*np.transpose(ticks), 1)


def paths(picture):
    found = (
        re.findall(r"(-?[\d.]+),(-?[\d.]+)", path.get("d"))
        for path in picture.findall("g[@clip-path]/path", SVG)
    )
    return [np.array(points, dtype=float).T for points in found]


def test_a_fan_has_the_quantiles_of_the_draws_at_the_right_years(pictures, forecast):
    picture = pictures["Life expectancy at 65"]
    (x, median), _, (_, band) = paths(picture)
    expected = sm.life_expectancy(forecast, 65).quantile([0.5, 0.025, 0.975], "draw").values
    np.testing.assert_allclose(scale(picture, "x")(x), forecast.rates["year"], atol=0.02)
    np.testing.assert_allclose(
        scale(picture, "y")([*median, *band]), [*expected[0], *expected[1], *expected[2, ::-1]], atol=0.003
    )


def test_death_rates_are_on_a_logarithmic_scale(pictures, forecast):
    picture = pictures["The age profile by year"]
    np.testing.assert_allclose(
        np.exp(scale(picture, "y", np.log)(paths(picture)[0][1])),
        1000 * forecast.rates[..., -1].median("draw"),
        rtol=0.003,
    )


def test_bars_are_as_long_as_the_weights_and_names_stay_text(pictures, fit):
    picture = pictures["Weights (stacking)"]
    bars = [bar for bar in paths(picture) if bar.shape[1] == 4]
    np.testing.assert_allclose([scale(picture, "x")(x.max()) for x, _ in bars], 100 * fit.weights, atol=0.1)
    assert np.all(np.diff([y[0] for _, y in bars]) > 0)
    assert any(text.text and text.text.startswith(HOSTILE) for text in picture.findall("text", SVG))


def test_a_heat_map_has_old_ages_on_top_with_improvement_blue_and_gaps_grey(tmp_path):
    falls = np.where(np.arange(60, 90) < 75, 0.97, 1.03)
    data = from_rates(0.02 * falls[:, None] ** np.arange(12), range(60, 90), range(2000, 2012))
    fit = Trend().fit(data.exclude_years([2005]), seed=1)
    image = pictures_of(fit.forecast(2, draws=20), tmp_path)["Yearly improvement in death rates"].find(
        "image", SVG
    )
    pixels = np.array(
        Image.open(io.BytesIO(base64.b64decode(image.get("href").partition(",")[2]))), dtype=int
    )
    (oldest_red, _, oldest_blue), (youngest_red, _, youngest_blue) = pixels[[0, -1], 0]
    assert oldest_red > oldest_blue + 40
    assert youngest_blue > youngest_red + 40
    years = 2001 + 13 * np.flatnonzero(np.ptp(pixels[0], axis=1) < 20) // pixels.shape[1]
    assert {2005, 2006} <= set(years) <= {2005, 2006, 2012}
