"""One random list of people, written in every layout, separator and language, gives the same values back."""

import io
from contextlib import redirect_stdout
from itertools import zip_longest

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stackmort as sm
from stackmort.cli.main import main
from tests.data.lives.test_tabulate import assert_same
from tests.data.people_files import days

ROLES = ["sex", "birth", "entry", "exit", "status", "pension", "increase", "count"]
#: The headings, the words for a man, a woman, a death and a life that goes on, and how dates are written.
LANGUAGES = [
    (
        "Sex|Date of birth|Date joined|Date left|Status|Annual pension|Increase|Lives",
        "M|F|Died|Active",
        "%m/%d/%Y",
    ),
    (
        "GENDER|DOB|start_date|end_date|exit_reason|pension_pa|escalation|count",
        "male|female|death|",
        "%d-%b-%Y",
    ),
    (
        "Geschlecht|Geburtsdatum|Eintritt|Austritt|Abgangsgrund|Jahresrente|Dynamik|Anzahl",
        "männlich|weiblich|Tod|aktiv",
        "%d.%m.%Y",
    ),
    (
        "Sexe|Date de naissance|Date d'entrée|Sortie|Motif|Rente annuelle|Revalorisation|Effectif",
        "H|F|Décès|Vivant",
        "%d/%m/%Y",
    ),
    (
        "Sexo|Fecha de nacimiento|Fecha de alta|Fecha de baja|Estado|Pensión anual|Revalorización|Efectivos",
        "V|M|Fallecido|Vivo",
        "%d/%m/%Y",
    ),
    (
        "Geslacht|Geboortedatum|Ingangsdatum|Einddatum|Reden|Pensioen|Indexatie|Aantal",
        "M|V|Overleden|Actief",
        "%Y%m%d",
    ),
]
FORMS = st.fixed_dictionaries(
    {
        "language": st.sampled_from(LANGUAGES),
        "order": st.permutations(ROLES),
        "layout": st.sampled_from(["plain", "titled", "header again", "side by side", "indented"]),
        "container": st.sampled_from([",", ";", "\t", "|", "xlsx"]),
        "marks": st.sampled_from([".", ".,", ",", ",.", ", "]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16"]),
    }
)
QUICK = settings(max_examples=25, derandomize=True, deadline=None)


def people(seed, size=16):
    rng = np.random.default_rng(seed)
    entry, died = np.datetime64("2010-01-01") + days(rng, 0, 900, size), np.arange(size) % 3 == 0
    return pd.DataFrame(
        {
            "sex": np.resize(["male", "female"], size),
            "birth": np.append(np.datetime64("1944-05-23"), entry[1:] - days(rng, 22_000, 30_000, size - 1)),
            "entry": entry,
            "exit": pd.Series(entry + days(rng, 1, 2000, size)).where(died),
            "status": np.where(died, "died", "alive"),
            "pension": rng.integers(10**4, 10**7, size) / 100,
            "increase": rng.integers(1, 9, size) / 200,
            "count": rng.integers(1, 3, size),
        }
    )


def write(folder, table, language, order, layout, container, marks, encoding):
    headings, words, dates = (part.split("|") for part in language)
    word = dict(zip(["male", "female", "died", "alive"], words, strict=True))
    cells = table.assign(**{role: table[role].map(word) for role in ("sex", "status") if role in table})
    if container != "xlsx":
        notation = str.maketrans({".": marks[0], ",": marks[1:]})
        cells = cells.assign(
            **{role: cells[role].dt.strftime(*dates) for role in ROLES[1:4] if role in table}
        )
        for role, form in {"pension": "{:,.2f}", "increase": "{:.1%}"}.items():
            if role in table:
                cells[role] = [form.format(value).translate(notation) for value in table[role]]
    roles = [role for role in order if role in table]
    header = [headings[ROLES.index(role)] for role in roles]
    rows = cells[roles].astype(object).where(cells.notna(), None).to_numpy().tolist()
    grid = {
        "plain": [header, *rows],
        "titled": [
            ["Our scheme"],
            ["Extract of 31 December 2015"],
            [],
            header,
            *rows,
            [],
            ["Source: our records"],
        ],
        "header again": [header, *rows[:8], header, *rows[8:]],
        "side by side": [
            [*a, None, *b] for a, b in zip([header, *rows[:8]], [header, *rows[8:]], strict=True)
        ],
        "indented": [[], *([None, *row] for row in [header, *rows])],
    }[layout]
    frame, path = (
        pd.DataFrame(zip_longest(*grid), dtype=object).T,
        folder / f"people.{'xlsx' if container == 'xlsx' else 'csv'}",
    )
    if container == "xlsx":
        frame.to_excel(path, header=False, index=False)
    else:
        frame.to_csv(path, sep=container, header=False, index=False, encoding=encoding)
    return path


@QUICK
@given(seed=st.integers(0, 99), form=FORMS)
@pytest.mark.filterwarnings("error::stackmort.StackmortWarning")
def test_lives_come_back_from_any_form(tmp_path_factory, seed, form):
    lives = people(seed).drop(columns="increase")
    path = write(tmp_path_factory.getbasetemp(), lives, **form)
    data, right = (sm.tabulate(source, sex="female", end=2017) for source in (path, lives))
    assert_same(data, right)
    assert data.deaths.sum() == lives["count"][3::6].sum()
    np.testing.assert_allclose(data.groups.counts, right.groups.counts)


@QUICK
@given(seed=st.integers(0, 99), form=FORMS)
def test_members_come_back_from_any_form(tmp_path_factory, seed, form):
    members = people(seed).drop(columns=["entry", "exit", "status"])
    path = write(tmp_path_factory.getbasetemp(), members, **form)
    with redirect_stdout(io.StringIO()) as shown:
        assert not main(["inspect", str(path), "--csv", "--valuation-date", "2016-01-01"])
    found, right = (
        pd.read_csv(io.StringIO(shown.getvalue())),
        members.loc[members.index.repeat(members["count"])],
    )
    assert found["sex"].tolist() == right["sex"].tolist()
    np.testing.assert_allclose(found[["pension", "increase"]], right[["pension", "increase"]])
    np.testing.assert_allclose(
        found["age"], (pd.Timestamp("2016") - right["birth"]).dt.days / 365.25, atol=0.005
    )
