"""A base table is found in any layout, and is never silently something else."""

import re
import warnings
from ast import literal_eval

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stackmort import InputError, StackmortWarning, read_table

AGES = np.arange(55, 86)
Q = (0.004 * 1.1 ** (AGES - 55)).round(6)
M = -np.log1p(-Q)
ALIVE = 100_000 * np.cumprod([1, *(1 - Q[:-1])])
YOUNG = {"Age": range(6), "Child": 0.0002}


def csv(columns, **options):
    return pd.DataFrame(columns).to_csv(index=False, **options)


def beside(*texts, gap=","):
    rows = [text.splitlines() for text in texts]
    return "\n".join(
        f",{gap}".join(part[n] if n < len(part) else "," * part[0].count(",") for part in rows)
        for n in range(max(map(len, rows)))
    )


def export(*tables):
    """The Society of Actuaries' CSV. Each table is its axes, and then its columns of values."""
    text = "Table Name:,Invented\nContent Type:,Annuitant Mortality\n"
    for number, (axes, columns) in enumerate(tables, start=1):
        text += f'\nTable # ,{number}\nScaling Factor:,0\n"Row, Column (if applicable)->AxisName:",{axes}\n\n'
        text += csv({"Row\\Column": AGES} | dict(enumerate(columns, start=1)))
    return text


def assert_is_q(table, least=AGES.size):
    assert (table["age"].values[0], table.size >= least) == (AGES[0], True)
    np.testing.assert_allclose(table, Q[: table.size], rtol=1e-3)


MEN, WOMEN = (csv({"Age": AGES, "qx": q}) for q in (Q, Q / 2))
LAYOUTS = {
    "two rows of headings": (
        "Age,Females,,Males,,\n"
        + csv(
            [[x, m / 2, q / 2, m, q, 9] for x, m, q in zip(AGES, M, Q, strict=True)],
            header=["x", "mx", "qx", "mx", "qx", "ex"],
        ),
        "male",
    ),
    "headings that repeat": (
        ",2. Ordnung,,1. Ordnung,\n"
        + csv(np.c_[AGES, Q * 2, Q / 2, Q, Q / 3], header=["Alter", *["Männer", "Frauen"] * 2]),
        "1. Ordnung Männer",
    ),
    "beside other ages": (beside(csv(YOUNG), csv({"Age": AGES, "Adult": Q})), "Adult"),
    "beside other ages, with no heading": (beside(csv(YOUNG), csv({"": AGES, "Adult": Q}), gap=""), "Adult"),
    "beside another, under a title": (beside("Women,\n,\n" + WOMEN, "Men,\n,\n" + MEN), "men"),
    "below another": (f"Females\n{WOMEN}\nMales\n{MEN}", "male"),
    "in sections": (f"Females\n{WOMEN}Males\n{MEN.partition(chr(10))[2]}", "male"),
    "long": (csv({"age": [*AGES] * 2, "qx": [*Q / 2, *Q], "sex": np.repeat(["F", "M"], Q.size)}), "male"),
    "long by year": (
        csv({"year": np.repeat([2019, 2020], Q.size), "age": [*AGES] * 2, "q": [*Q * 2, *Q]}),
        2020,
    ),
    "qx and qy": (csv({"x": AGES, "qy": Q / 2, "qx": Q}), "male"),
    "ages in an unknown language": (csv({"Yaş": AGES, "Olasılık": Q}), None),  # noqa: RUF001
    "no headings": (csv({"a": AGES, "b": Q}, header=False), None),
    "durations": (csv({"Age x": AGES, "Duration 0": Q / 3, "Duration 1": Q / 2, "Durations 2+": Q}), None),
    "select, with the age reached": (
        csv({"Issue age": AGES - 2, "1": Q / 3, "2": Q / 2, "Ult": Q, "Age": AGES}),
        None,
    ),
    "select, by age at entry alone": (csv({"Issue age": AGES - 2, "1": Q / 3, "2": Q / 2, "Ult": Q}), None),
    "select, in symbols": (csv({"x": AGES - 2, "q[x]": Q / 3, "q[x]+1": Q / 2, "qx+2": Q}), None),
    "an export": (export(("Age", [Q])), None),
    "an export of a select table": (export(("Age,Duration", [Q / 3, Q / 2]), ("Age", [Q])), None),
    "survivors": (csv({"x": AGES, "SIM": ALIVE, "SIF": ALIVE**0.5}), "SIM"),
    "survivors with thousands marked": (csv({"x": AGES, "lx": [f"{n:,.0f}" for n in ALIVE * 50]}), None),
    "central rates": (csv({"age": AGES, "mx": M}), None),
    "central rates by the title": ("Central death rates\n" + csv({"age": AGES, "Male": M}), None),
    "m and q with unknown names": (csv({"age": AGES, "ritmo": M, "riesgo": Q}), "riesgo"),
    "beside its scale": (csv({"age": AGES, "AA": 0.015, "Male": Q}), None),
    "a share in the title": ("Basis: 95 % of S3PMA\n" + MEN, None),
    "a radix in the title": ("Survivors per 100 000\n" + csv({"age": AGES, "qx": Q, "lx": ALIVE}), None),
    "a unit in the title": ("Rates per 1,000\n" + csv({"age": AGES, "Male": 1000 * Q}), None),
    "a unit below": (csv({"age": AGES, "q": 100 * Q}) + "1,Values are in per cent\n", None),
    "a unit in a column": (csv({"age": AGES, "q": 1000 * Q, "unit": "per mille"}), None),
    "x + 1 in a heading": (
        csv({"Age": [f"{x}-{x + 1}" for x in AGES], "Dying between x and x+1, qx": Q}),
        None,
    ),
    "Q(x, x+1)": (csv({"Âge x": AGES, "Quotient Q(x, x+1) pour 100 000 survivants": Q * 1e5}), None),
    "carried on in a second block": (
        beside(*(csv({"Age": AGES[s], "qx": Q[s]}) for s in np.s_[:16, 16:])),
        None,
    ),
    "ages across": ("A title\n" + pd.DataFrame({"qx": Q}, AGES).T.to_csv(), None),
    "with row numbers": (pd.DataFrame({"age": AGES, "q": Q}).to_csv(), None),
    "probabilities of survival": (csv({"age": AGES, "Probability of surviving": 1 - Q}), None),
    "a rate beside its counts": (csv({"age": AGES, "deaths": M * 1e4, "exposure": 1e4, "rate": M}), None),
    "words that only look like symbols": (
        "My Air Force table, central estimate\n" + csv({"age": AGES, "Population": Q}),
        None,
    ),
    "central rates of many years": (
        "Sweden, Death rates (period 1x1)\n"
        + csv({"Year": np.repeat([2019, 2020], Q.size), "Age": [*AGES] * 2, "Male": [*M * 2, *M]}),
        "male 2020",
    ),
    "a word that is in the title too": (
        "Basic and loaded tables\n"
        + csv({"x": AGES, "Basic qx(2012)": Q * 2, "Basic qy(2012)": Q, "Female": Q / 2}),
        "basic female",
    ),
    "four rows of headings under a title": (
        "A title,,\nExact age,Women,Men\n,Dying at age x,Dying at age x\n,a year,a year\n"
        + csv(np.c_[AGES, Q / 2, Q], header=["x", "qx", "qx"]),
        "men",
    ),
    "an open last group": (MEN + "86+,1\n", None),
}


@pytest.mark.filterwarnings("error::stackmort.errors.StackmortWarning")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_table_is_read_from_each_layout_without_a_warning(save, layout):
    text, name = LAYOUTS[layout]
    assert_is_q(read_table(save(text), table_name=name), AGES.size - layout.startswith("survivors"))


@pytest.mark.parametrize(
    ("layout", "options"),
    [
        ("long", {"where": {"sex": "M"}}),
        ("beside other ages", {"cells": "D1:E32"}),
        ("beside other ages", {"cells": "D2:E32"}),
        ("two rows of headings", {"cells": "A:A,E:E"}),
        ("two rows of headings", {"columns": {"rates": "Males mx"}}),
    ],
)
def test_a_table_can_be_pointed_at(save, layout, options):
    assert_is_q(read_table(save(LAYOUTS[layout][0]), **options))


def test_a_misspelt_column_of_ages_is_not_ignored(save):
    with pytest.raises(InputError, match="no column 'Aeg'"):
        read_table(save(MEN), columns={"age": "Aeg"})


def follow(path, **options):
    """Do what each message first says, as long as it names a value."""
    for _ in range(4):
        try:
            return read_table(path, **options)
        except InputError as error:
            advice = re.search(r"\(in Python, (\w+)=(.+?)\)[.,]", str(error))
            if not advice or "NAME" in advice[2] or advice[1] == "check":
                raise
            options[advice[1]] = literal_eval(advice[2])
    pytest.fail(f"The advice does not end: {options}")


@pytest.mark.parametrize(
    "text",
    [
        csv({"age": AGES, "μx": M}),
        csv({"age": AGES, "q": Q * 1000}),
        csv({"age": AGES, "q": Q * 100_000}),
        csv({"age": AGES, "Vivos": ALIVE * 0.9}),
        MEN + "Loading,0.95\n",
        "Age,Males,,\n" + csv(np.c_[AGES, M, Q, ALIVE * Q], header=False),
        csv({"age": [*AGES] * 2, "duration": np.repeat([0, 1], Q.size), "q": [*Q / 2, *Q]}),
    ],
)
def test_following_the_advice_gives_q(save, text):
    assert_is_q(follow(save(text)), AGES.size - 1)


def test_a_force_at_exact_ages_is_integrated_over_the_year(save):
    force, growth = 0.004 * np.exp(0.1 * (AGES - 55)), np.expm1(0.1) / 0.1
    table = read_table(save(csv({"age": AGES, "μx": force})), columns={"force": "μx"})
    np.testing.assert_allclose(table, -np.expm1(-force * growth)[:-1], rtol=1e-3)


@pytest.mark.parametrize(("title", "shift"), [("Age last birthday", 0.5), ("Basis: AXB", -0.5)])
def test_a_stated_age_basis_is_moved_to_exact_ages(save, title, shift):
    path = save(f"{title}\n" + csv({"age": AGES, "q": -np.expm1(-M[0] * 1.1 ** (AGES + shift - 55))}))
    with pytest.warns(StackmortWarning, match="moved half a year"):
        np.testing.assert_allclose(read_table(path), -np.expm1(-M[0] * 1.1 ** (AGES - 55)))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"q": np.where(AGES == 70, 10 * Q, Q)}, "age 70.*far from both"),
        ({"Death rate": Q}, "is taken as q"),
        ({"q": Q / 100}, "times the usual"),
    ],
)
def test_a_doubtful_table_is_warned_of(columns, message):
    with pytest.warns(StackmortWarning, match=message):
        read_table(pd.DataFrame({"age": AGES} | columns))


def test_an_impossible_level_is_refused_unless_the_checks_are_off():
    table = pd.DataFrame({"age": AGES, "q": Q / 1000})
    with pytest.raises(InputError, match="--no-check"):
        read_table(table)
    assert_is_q(1000 * read_table(table, check=False))


@pytest.mark.parametrize("first", [0, 1])
def test_row_numbers_are_not_ages(save, first):
    with pytest.raises(InputError, match="no column for the age"):
        read_table(save(pd.DataFrame({"qx": Q}, AGES - 55 + first).to_csv()))


UNKNOWN = st.text("bcgjkvz", min_size=4, max_size=7).map(lambda letters: f"o{letters}u")
EXTRAS = {
    "another table": 1.7 * Q,
    "central rates": M,
    "survivors": ALIVE,
    "deaths": ALIVE * Q,
    "a scale": np.linspace(0.02, 0.01, Q.size),
    "other ages": AGES + 3,
    "a code": np.where(AGES % 2, "a", "b"),
}


@settings(max_examples=70, deadline=None, derandomize=True)
@given(st.data(), UNKNOWN, st.sampled_from(["qx", "Male", "rate"]), st.sampled_from([",", ";"]))
def test_something_unknown_never_changes_a_table_silently(tmp_path_factory, data, word, heading, separator):
    table, above, below = pd.DataFrame({"Age": AGES, heading: Q}), "", ""
    kind = data.draw(st.sampled_from([*EXTRAS, "a group", "a unit", "a footer"]))
    if kind in EXTRAS:
        table.insert(data.draw(st.integers(0, 2)), word, EXTRAS[kind])
    elif kind == "a group":
        table = pd.concat([table.assign(**{heading: Q / 2, word: "k"}), table.assign(**{word: "z"})])
    elif kind == "a unit":
        table[heading] *= data.draw(st.sampled_from([100, 1000, 10_000, 100_000]))
        place = data.draw(st.sampled_from(["heading", "title", "footer"]))
        table = table.rename(columns={heading: f"{heading} ({word})"}) if place == "heading" else table
        above, below = (f"in {word}\n" * (place == where) for where in ("title", "footer"))
    else:
        below = separator.join([word, data.draw(st.sampled_from(["0.5", "1000", "95%", word]))]) + "\n"
    path = tmp_path_factory.getbasetemp() / "unknown.csv"
    path.write_text(above + table.to_csv(index=False, sep=separator) + below)
    with warnings.catch_warnings():
        warnings.simplefilter("error", StackmortWarning)
        try:
            result = read_table(path)
        except (InputError, StackmortWarning):
            return
    assert_is_q(result)


@pytest.mark.parametrize(("heading", "footer", "years"), [("q (quarterly)", "", 0.25), ("Male", "5qx", 5)])
def test_probabilities_for_another_period_than_a_year_are_warned_of(save, heading, footer, years):
    with pytest.warns(StackmortWarning, match="taken as q for a year"):
        read_table(save(csv({"Age": AGES, heading: 1 - (1 - Q) ** years}) + footer))


@pytest.mark.parametrize("heading", ["taux central", "tasa central de mortalidad"])
def test_central_rates_are_known_in_french_and_spanish(save, heading):
    assert read_table(save(csv({"Age": AGES, heading: M}))).values == pytest.approx(Q)
