import hashlib
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stackmort as sm
from stackmort.cli.main import main
from tests.valuation.toys import logistic

MEMBERS = """Name,Sex,Age,Pension,Spouse share,Spouse age
Ada Quill,F,71.25,"£12,347",,
Bo Thorn,M,66,"£8,761",50%,62.5
Cy Marsh,M,80,"£4,000",,
"""
TABLES = pd.DataFrame(
    {"age": range(55, 111), "male": logistic(range(55, 111)), "female": logistic(range(52, 108))}
)


@pytest.fixture(scope="module")
def fit():
    both = sm.Panel({("DNK", sex): sm.load_example("denmark", sex=sex) for sex in ("male", "female")})
    model = sm.Ensemble([sm.LeeCarterSVD(), sm.LeeCarterPoisson()], weighting="equal", validation=None)
    return model.fit(both.sel(age=slice(60, 95), year=slice(1998, 2012)), seed=1)


@pytest.fixture(scope="module")
def folder(fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("value")
    fit.save(folder / "fit.nc")
    fit["DNK", "male"].save(folder / "men.nc")
    (folder / "members.csv").write_text(MEMBERS, encoding="utf-8")
    (folder / "young.csv").write_text("sex,age,pension\nM,45,1\n")
    (folder / "curve.csv").write_text("Term;Spot rate (%)\n1;1,0\n30;3,0\n")
    TABLES.to_csv(folder / "tables.csv", index=False)
    return folder


@pytest.fixture
def run(folder, monkeypatch):
    monkeypatch.chdir(folder)
    return lambda line: main([*line.split(), "--draws", "20"])


def test_the_command_writes_what_value_gives_and_a_report_of_totals_only(run, fit, capsys):
    assert run("value members.csv --fit fit.nc --interest curve.csv --frequency 4 --out plain") == 0
    futures, values = fit.forecast(39, draws=20), pd.read_csv("plain/values.csv")
    for column, luck in (("value", False), ("value_with_luck", True)):
        expected = sm.value("members.csv", futures, interest={1: 0.01, 30: 0.03}, frequency=4, luck=luck)
        np.testing.assert_allclose(values[column], expected)
    best = values["value"].mean()
    assert pd.read_csv("plain/cash_flows.csv")["present_value"].sum() == pytest.approx(best)
    assert pd.read_csv("plain/values_by_model.csv")["model"].tolist() == list(fit["DNK", "male"].members)
    assert f"{best:,.0f}" in capsys.readouterr().out
    with open("plain/report.html", encoding="utf-8") as file:  # noqa: PTH123
        page = re.sub(r'src="[^"]*"', "", file.read())
    assert f"<strong>{round(best, -2):,.0f}</strong>" in page
    assert "the 99.5% values are rough" in page
    assert not re.search(r"Quill|Thorn|12,?347|8,?761|71\.25", page)


def test_the_command_and_python_give_the_same_figures_from_the_same_files(run):
    assert run("value members.csv --fit fit.nc --interest curve.csv --out same") == 0
    with pytest.warns(sm.StackmortWarning, match="rough"):
        appraisal = sm.appraise("members.csv", "fit.nc", interest="curve.csv", draws=20)
    written = pd.read_csv("same/summary.csv", index_col="measure")["value"]
    pd.testing.assert_series_equal(written, appraisal.summary, rtol=1e-10)
    assert written["sd_luck"] > 0


@pytest.mark.filterwarnings("ignore:The populations")
def test_a_fit_of_several_populations_asks_which_and_its_notes_reach_the_terminal(run, capsys):
    men = sm.load_example("denmark", sex="male").sel(age=slice(60, 95), year=slice(1998, 2012))
    fits = sm.RandomWalk().fit(
        sm.Panel({("A", "male"): men, ("B", "male"): men.sel(year=slice(2003, 2012))}), seed=1
    )
    fits.save("two.nc")
    Path("man.csv").write_text("sex,age,pension\nM,70,1\n")
    assert run("value man.csv --fit two.nc") == 2
    assert "--population NAME" in capsys.readouterr().err
    assert run("value man.csv --fit two.nc --population B --out b") == 0
    expected = sm.value("man.csv", fits.forecast(31, draws=20)["B", "male"])
    np.testing.assert_allclose(pd.read_csv("b/values.csv")["value"], expected)

    one = fits["A", "male"]
    replace(one, diagnostics=sm.Diagnostics(notes=("The exposures look odd.",))).save("noted.nc")
    assert run("value man.csv --fit noted.nc --out noted") == 0
    assert "The exposures look odd." in capsys.readouterr().err
    assert "The exposures look odd." in Path("noted/report.html").read_text("utf-8")


def test_base_tables_take_the_fits_improvements(run, fit):
    tables = "--table male=tables.csv --table female=tables.csv --base-year 2005"
    assert run(f"value members.csv --fit . --interest 1:1%,30:3% --no-luck {tables} --out tabled") == 0
    futures = {
        sex: sm.project(TABLES.set_index("age")[sex], forecast, base_year=2005)
        for (_, sex), forecast in fit.forecast(39, draws=20).items()
    }
    expected = sm.value("members.csv", futures, interest={1: 0.01, 30: 0.03})
    np.testing.assert_allclose(pd.read_csv("tabled/values.csv")["value"], expected)


def test_the_audit_trail_names_the_inputs_and_rows_are_written_only_on_request(run):
    assert (
        run("value members.csv --fit fit.nc --interest curve.csv --seed 7 --out audit --by-row rows.csv") == 0
    )
    trail, page = (
        pd.read_csv("audit/audit.csv", index_col="item")["value"],
        Path("audit/report.html").read_text("utf-8"),
    )
    for item, name in {"Members": "members.csv", "Fit": "fit.nc", "Yield curve": "curve.csv"}.items():
        assert trail[item] == f"{name}, SHA-256 {hashlib.sha256(Path(name).read_bytes()).hexdigest()}"
    assert trail["Command"].startswith(
        "stackmort value members.csv --fit fit.nc --interest curve.csv --seed 7"
    )
    assert (trail["Seed"], trail["Version"]) == ("7", f"stackmort {sm.__version__}")
    assert all(text in page for text in trail[:5])
    rows, summary = pd.read_csv("rows.csv"), pd.read_csv("audit/summary.csv", index_col="measure")["value"]
    assert rows["line"].tolist() == [2, 3, 4]
    assert rows["best_estimate"].sum() == pytest.approx(summary["best_estimate"])
    assert sorted(path.stem for path in Path("audit").glob("[!.]*")) == [
        *("audit", "cash_flows", "life_expectancy_at_65", "report", "sensitivities", "split", "summary"),
        *("values", "values_by_model"),
    ]


def test_a_prescribed_basis_needs_no_fit_and_with_one_the_report_has_both_values(run):
    basis = (
        "--table male=tables.csv --table female=tables.csv --base-year 2005 --scale 1.5% --table-percent 90"
    )
    assert main(f"value members.csv {basis} --valuation-date 2012-12-31 --out alone".split()) == 0
    assert run(f"value members.csv {basis} --valuation-date 2012-12-31 --fit fit.nc --out beside") == 0
    futures = {
        sex: sm.project(0.9 * 0.985**8 * TABLES.set_index("age")[sex], 0.015, base_year=2013)
        for sex in ("male", "female")
    }
    expected = sm.value("members.csv", futures, valuation_date="2012-12-31").item()
    alone, beside = (pd.read_csv(f"{out}/summary.csv", index_col=0)["value"] for out in ("alone", "beside"))
    assert [alone["best_estimate"], beside["prescribed"]] == pytest.approx([expected] * 2)
    page = Path("beside/report.html").read_text("utf-8")
    assert all(f"{round(beside[name], -2):,.0f}" in page for name in ("best_estimate", "prescribed"))
    assert (
        run("project tables.csv --table-name male --base-year 2005 --scale 1.5% --horizon 3 --out q.csv") == 0
    )
    np.testing.assert_allclose(pd.read_csv("q.csv")["2007"][:56], TABLES["male"] * 0.985**2, rtol=1e-5)


def test_a_projected_table_is_the_base_table_moved_by_the_scale(run):
    assert run("project tables.csv --table-name male --base-year 2005 --fit men.nc --out q.csv") == 0
    assert run("improvements --fit men.nc --out scale.csv") == 0
    q, scale = (pd.read_csv(name, index_col="age").loc[60:95] for name in ("q.csv", "scale.csv"))
    moved = TABLES.set_index("age").loc[60:95, "male"] * (1 - scale.loc[:, "2006":"2030"]).prod(axis=1)
    np.testing.assert_allclose(q["2030"], moved, rtol=0.003)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("value members.csv --fit men.nc", "line 2: the member is female.*--sex both"),
        ("value young.csv --fit fit.nc", "line 2: the member is aged 45.*--ages 45-95"),
        ("value members.csv --fit fit.nc --interest 2", "For 2%, write 2%"),
        ("value members.csv --fit fit.nc --interest 2,5%", "Give a rate such as 2.5%"),
        ("value members.csv --fit fit.nc --table male=tables.csv", "--base-year"),
        (
            "value members.csv --fit fit.nc --table male=tables.csv --base-year 2005",
            "no base table for female",
        ),
        ("value members.csv --fit fit.nc --table tables.csv --base-year 2005", "say whose table"),
        ("value members.csv", "--fit FIT.*--table, --scale, --base-year and --valuation-date"),
        ("value members.csv --fit fit.nc --scale 1%", "--scale goes with a base table"),
        ("value members.csv --fit fit.nc --by-row members.csv", "would replace members.csv"),
        ("value members.csv --fit fit.nc --population SWE", "population must be one of DNK"),
        ("improvements --fit men.nc --population SWE --out s.xml", "Leave --population out"),
        ("value members.csv --fit fit.nc --table a.csv --table male=b.csv", "--table is given twice"),
        ("value members.csv --fit fit.nc --table male=a.csv --table male=b.csv", "--table is given twice"),
        (
            "project tables.csv --table-name male --base-year 2005 --scale 1% --table-percent x --out q.csv",
            "number",
        ),
        ("improvements --fit fit.nc --out s.xml", "--sex male"),
    ],
)
def test_a_wrong_request_exits_with_its_remedy(run, folder, capsys, line, message):
    assert run(line) == 2
    assert re.search(message, capsys.readouterr().err)
    assert not (folder / "stackmort-value").exists()
