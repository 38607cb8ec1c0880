import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import stackmort as sm
from tests.synthetic import from_arrays, population

FILE = Path(__file__).with_name("steps.stan")
CODE = FILE.read_text()
DATA = population(ages=range(60, 66), years=range(1995, 2010))


@pytest.fixture(params=["embedded", pytest.param("cmdstan", marks=pytest.mark.cmdstan)])
def engine(request):
    if request.param == "cmdstan":
        request.getfixturevalue("cmdstan")
    return request.param


def test_a_program_with_missing_years_and_cells_agrees_with_a_direct_run(engine):
    import stanli

    deaths = DATA.deaths.values + 0.25
    deaths[2, 3] = deaths[:, 6] = deaths[:, -2:] = np.nan
    fit = sm.StanProgram(FILE, engine=engine).fit(from_arrays(deaths, 5e4, DATA.ages, DATA.years), seed=1)
    ours = np.log(fit.forecast(7).rates.values)

    age, year = np.nonzero(np.isfinite(deaths))
    given = {"n_ages": 6, "n_years": 15, "n_cells": age.size, "horizon": 7, "age": age + 1, "year": year + 1}
    given |= {"deaths": deaths[age, year], "exposure": np.full(age.size, 5e4)}
    direct = stanli.Model(stan_code=CODE, data=given).sample(seed=2, samples=2000, refresh=0)
    theirs = direct["future_log_rate"]
    assert fit.diagnostics.ok
    assert np.abs((ours.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0)).max() < 0.1
    assert ours.std(axis=0) == pytest.approx(theirs.std(axis=0), rel=0.08)
    assert np.log(fit.fitted_rates.values) == pytest.approx(direct["log_rate"].mean(axis=0), abs=0.005)


def test_a_saved_fit_forecasts_without_its_files(tmp_path):
    start, end = CODE.index("model {"), CODE.index("generated")
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/outer.stan").write_text("#include parts/inner.stan\n// #include absent.stan")
    (tmp_path / "parts/inner.stan").write_text(CODE[start:end])
    (tmp_path / "mine.stan").write_text(f'{CODE[:start]}#include "parts/outer.stan"\n{CODE[end:]}')
    fit = sm.StanProgram(tmp_path / "mine.stan", draws=100, min_ess=20).fit(DATA, seed=1)
    fit.save(tmp_path / "fit.nc")
    for file in tmp_path.rglob("*.stan"):
        file.unlink()
    loaded = sm.load(tmp_path / "fit.nc")
    assert (loaded.model, loaded.model.name) == (fit.model, "mine")
    assert "    scale ~ lognormal(-4, 0.5);" in loaded.model.description
    xr.testing.assert_identical(loaded.forecast(40, draws=50).rates, fit.forecast(40, draws=50).rates)


def test_a_saved_fit_cannot_name_a_file_to_be_read(tmp_path):
    fit = sm.StanProgram(CODE, draws=100, min_ess=20).fit(DATA, seed=1)
    object.__setattr__(fit.model, "program", str(FILE))
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(sm.InputError, match="not the text that stackmort saves"):
        sm.load(tmp_path / "fit.nc")


def test_arviz_gets_the_programs_own_likelihood_and_the_samplers_statistics():
    fit = sm.StanProgram(CODE, draws=100, min_ess=20).fit(DATA, seed=1)
    tree, draws = fit.to_arviz(), fit.posterior
    mean = 5e4 * np.exp(draws["level"].values[..., None] + draws["index"].values[:, :, None])
    np.testing.assert_allclose(tree["log_likelihood/deaths"], stats.poisson.logpmf(DATA.deaths, mean))
    assert tree["sample_stats/diverging"].sum() == fit.diagnostics.figures["divergences"]
    assert tree["sample_stats/n_steps"].mean() == fit.diagnostics.figures["leapfrog_steps"]


def test_the_ages_and_cohorts_that_a_program_gets_are_those_of_its_cells():
    code = CODE.replace("int age, year;", "int age, year, cohort; array[n_ages] int ages; int n_cohorts;")
    code = code.replace("vector[n_cells] log_lik;", "vector[n_cells] log_lik;\nint n = n_cohorts;\n")
    code = code.replace("int n =", "array[n_cells] int x = ages[age], born = cohort; int n =")
    first = sm.StanProgram(code, draws=100, min_ess=20).fit(DATA, seed=1).posterior.isel(chain=0, draw=0)
    ages, years = (grid.ravel() for grid in np.meshgrid(DATA.ages, DATA.years, indexing="ij"))
    assert first["x"].values.tolist() == ages.tolist()
    assert first["born"].values.tolist() == (years - ages - (1995 - 65) + 1).tolist()
    assert first["n"] == 20


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("level ~ normal", "levl ~ normal", r"(?s)mine.stan', line 15.*levl"),
        ("real drift;", "real drift", r"mine.stan', line 1[01]"),
        ("int n_ages,", "int n_sexes, n_ages,", r"(?s)n_sexes.*may declare"),
        ("future_log_rate", "forecast", r"`matrix\[n_ages, horizon\] future_log_rate`, but there is none"),
        ("log_lik;", "log_lik; array[2] real log_lik2; #include mine.stan\n", "mine.stan"),
        ("real drift;", "real drift; vector[horizon] ahead;", "parameter ahead depends on the horizon"),
        ("normal(0, 0.03)", "normal(0, -0.03)", "Scale parameter is -0.03"),
        ("horizon), scale))", "horizon), -scale))", "normal_rng: Scale"),
    ],
)
def test_a_mistake_gets_its_line_or_what_was_expected(tmp_path, old, new, message):
    (tmp_path / "mine.stan").write_text(CODE.replace(old, new))
    with pytest.raises(sm.StackmortError, match=message):
        sm.StanProgram(tmp_path / "mine.stan", draws=100, min_ess=20).fit(DATA, seed=1)


def test_a_future_by_year_and_age_is_refused_even_when_its_shape_would_pass():
    code = CODE.replace("matrix[n_ages, horizon]", "matrix[horizon, n_ages]")
    code = code.replace("future_log_rate = rep", "future_log_rate = (rep").replace(
        "n_ages);\n  }", "n_ages))';}"
    )
    with pytest.raises(sm.InputError, match=r"its shape is \(22, 6\) and not \(6, 22\)"):
        sm.StanProgram(code).fit(DATA)


@pytest.mark.parametrize(
    ("program", "message"),
    [("absent.stan", "Cannot read"), ("steps.txt", "a .stan file"), ("model {\n#include a\n}", "as text")],
)
def test_what_is_no_program_is_refused(program, message):
    with pytest.raises(sm.InputError, match=message):
        sm.StanProgram(program)


def test_a_program_that_decomposes_a_matrix_runs_on_any_thread():
    """Without an autodiff tape the process would crash, so this runs in its own."""
    code = CODE.replace(
        "level ~", "target += 1e-9 * log_determinant(add_diag(level * level', scale));\nlevel ~"
    )
    code = code.replace(
        "parameters {", "transformed data { real d = log_determinant(identity_matrix(2)); }\nparameters {"
    )
    code = code.replace(
        "vector[n_cells] log_lik;",
        "vector[n_cells] log_lik; real e = log_determinant(cholesky_decompose(add_diag(level * level', 1)));",
    )
    script = f"""
from concurrent.futures import ThreadPoolExecutor
import stanli  # the thread that loads it gets a tape
import stackmort as sm
from tests.synthetic import population
model = sm.StanProgram({code!r}, chains=1, warmup=150, draws=20, min_ess=20)
data = population(ages=range(60, 63), years=range(2000, 2006))
print(ThreadPoolExecutor(1).submit(lambda: model.fit(data, seed=1).forecast(2, draws=5)).result().rates.shape)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "(5, 3, 2)\n"), done.stderr[-2000:]
