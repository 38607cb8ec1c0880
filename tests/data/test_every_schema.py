"""One random table, written in any layout, separator and language, comes back the same for every schema."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stackmort as sm
from stackmort.reading.tables.curves import read_curve

WORDS = pd.DataFrame(
    [
        "Age|Year|Sex|Males|Females|{} years|Deaths|Exposure|Death rate|Probability of "
        "death|Improvement|Term",
        "Alter|Jahr|Geschlecht|männlich|weiblich|{} Jahre|Gestorbene|Exposition|Sterberate|"
        "Sterbewahrscheinlichkeit|Trend|Laufzeit",
        "Âge|Année|Sexe|Hommes|Femmes|{} ans|Décès|Exposition|Taux de "
        "mortalité|Quotient|Amélioration|Maturité",
        "Edad|Año|Sexo|Hombres|Mujeres|{} años|Defunciones|Exposición|Tasa central|Probabilidad|Mejora|Plazo",
    ]
)[0].str.split("|", expand=True)
WORDS.columns = "age year sex male female aged deaths exposure rates q improvement term".split()  # noqa: SIM905


@st.composite
def writers(draw):
    """A function that writes a Series by (sex, age[, year]) with any of its labels across or as sections."""
    words = WORDS.iloc[draw(st.integers(0, len(WORDS) - 1))]
    separator, decimal = draw(st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", ","), (",", ",")]))
    aged = draw(st.sampled_from(["{}", words["aged"]]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    order, across, in_sections, once = (
        draw(st.permutations(["sex", "age", "year"])),
        draw(st.integers(0, 2)),
        draw(st.booleans()),
        draw(st.booleans()),
    )

    def write(path, values, what):
        axes = [axis for axis in order if axis in values.index.names]
        top, down = axes[: min(across, len(axes) - 1)], axes[min(across, len(axes) - 1) :]
        cells = (
            values.map(lambda value: f"{value:.6f}".replace(".", decimal)).reorder_levels(axes).sort_index()
        )
        cells = cells.rename(aged.format, level="age").rename(words.get, level="sex")
        table = cells.unstack(top, sort=False) if top else cells.to_frame(words[what])
        margin = [""] * len(down)
        header = [margin + list(table.columns.get_level_values(depth)) for depth in range(len(top) or 1)]
        header[-1][: len(down)] = words[down]
        body = [
            [*np.atleast_1d(np.array(key, object)), *row]
            for key, row in zip(table.index, table.to_numpy(), strict=True)
        ]
        rows = [*header, *body]
        if in_sections and down[0] == "sex" and down[1:]:
            rows = [
                line
                for sex in dict.fromkeys(row[0] for row in body)
                for line in [[sex], *(row[1:] for row in header), *(row[1:] for row in body if row[0] == sex)]
            ]
        elif once and len(down) > 1 and down[0] != "age":
            rows = header + [
                ["" if n and row[0] == body[n - 1][0] else row[0], *row[1:]] for n, row in enumerate(body)
            ]
        csv.writer(text := io.StringIO(), delimiter=separator).writerows(
            [[words[what]], [], *rows, [], ["Source: made up"]]
        )
        path.write_bytes(text.getvalue().encode(encoding))
        return path

    return write, words, separator, decimal


@st.composite
def tables(draw):
    """Death rates by sex, age and year."""
    first, year = draw(st.integers(45, 80)), draw(st.integers(1950, 2020))
    axes = [["male", "female"], range(first, first + draw(st.integers(4, 7))), range(year, year + 3)]
    index = pd.MultiIndex.from_product(axes, names=["sex", "age", "year"])
    noise = np.random.default_rng(draw(st.integers(0, 2**32))).uniform(0.98, 1.02, index.size)
    return pd.Series(noise * 0.00005 * 1.1 ** index.get_level_values("age"), index).round(6)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("schemas")


def of_men(values):
    return values.xs("male").unstack("year") if values.index.nlevels == 3 else values.xs("male")


@pytest.mark.filterwarnings("error::stackmort.errors.StackmortWarning")
@settings(max_examples=25, deadline=None, derandomize=True)
@given(tables(), writers())
def test_a_random_table_comes_back_the_same_for_every_schema(folder, rates, writer):
    write, words, separator, decimal = writer
    lived = (5000 + 1e5 * rates).round(2)
    deaths = (rates * lived).round()
    data = sm.read(write(folder / "a", deaths, "deaths"), write(folder / "b", lived, "exposure"), sex="male")
    np.testing.assert_array_equal([data.deaths, data.exposure], [of_men(deaths), of_men(lived)])

    forecasts = sm.External(write(folder / "c", rates, "rates")).forecasts
    np.testing.assert_array_equal(forecasts["", "male", data.years[0] - 1][0], of_men(rates))

    q = rates.xs(data.years[0], level="year")
    np.testing.assert_array_equal(sm.read_table(write(folder / "d", q, "q"), table_name="male"), of_men(q))

    falls = (0.03 - rates / 5).round(6)
    scale = sm.read_improvements(write(folder / "e", falls, "improvement"), table_name="male")
    np.testing.assert_array_equal(scale, of_men(falls))

    curve = of_men(falls).iloc[:, 0].rename_axis(words["term"]).rename("Spot")
    curve.to_csv(folder / "f", sep=separator, decimal=decimal)
    assert read_curve(folder / "f").to_dict() == curve.to_dict()


def test_bare_ages_that_each_head_several_years_are_ages(tmp_path):
    header = ",45,45,45,46,46,46,47,47,47,48,48,48\nSex" + ",1950,1951,1952" * 4
    for name, what, first in (("d.csv", "Deaths", 200), ("e.csv", "Exposure", 50_000)):
        cells = ",".join(str(first + 7 * n % 12) for n in range(12))
        (tmp_path / name).write_text(f"{what}\n\n{header}\nMales,{cells}\n")
    data = sm.read(tmp_path / "d.csv", tmp_path / "e.csv", sex="male")
    assert data.deaths.sel(age=46).values.tolist() == [209, 204, 211]
