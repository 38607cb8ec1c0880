from dataclasses import fields

import pandas as pd
import pytest

import stackmort as sm
from stackmort.catalogue import MODELS
from stackmort.cli import modelling
from stackmort.cli.main import build_parser, main


def members(text, *flags):
    args = build_parser().parse_args(["forecast", "--models", text, *flags])
    return modelling.chosen(args)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "statespace:emission=radial,lc:family=poisson",
            [sm.StateSpace(emission="radial"), sm.LC(family="poisson")],
        ),
        ("LC:family=Poisson:chains=2,apc", [sm.LC(family="poisson", chains=2), sm.APC()]),
        ("lc:family=poisson, chains=2, apc", [sm.LC(family="poisson", chains=2), sm.APC()]),
        ("smoothapc:long-term-improvement=1.1%", [sm.SmoothAPC(long_term_improvement=0.011)]),
        ("smoothapc:long_term_improvement=none", [sm.SmoothAPC()]),
        ("lee-carter-svd:drift_uncertainty=true", [sm.LeeCarterSVD(drift_uncertainty=True)]),
        ("rh:priors.drift_sd=0.02", [sm.RH(priors=sm.Priors(drift_sd=0.02))]),
        ("cae:terms=2:group_by=region+sex", [sm.CAE(terms=2, group_by=("region", "sex"))]),
        ("vaelc.paper,deeplc.paper:epochs=3", [sm.VAELC.paper(), sm.DeepLC.paper(epochs=3)]),
        ("statespace:inference=svi", [sm.StateSpace(inference="svi")]),
    ],
)
def test_options_make_the_models_that_python_does(text, expected):
    assert list(members(text).values()) == expected


@pytest.mark.parametrize("name", MODELS)
def test_every_plain_option_of_every_model_can_be_typed(name):
    model = MODELS[name]()
    values = {field.name: getattr(model, field.name) for field in fields(model) if field.init}
    plain = {option: value for option, value in values.items() if isinstance(value, str | int | float)}
    text = ":".join([name, *(f"{option}={value}" for option, value in plain.items())])
    assert list(members(text).values()) == [model]


def test_a_models_own_option_overrides_the_flag_for_all():
    models = members("lc:family=negative_binomial,apc", "--family", "poisson")
    assert [model.family for model in models.values()] == ["negative_binomial", "poisson"]


def test_models_of_one_kind_are_named_by_what_tells_them_apart():
    assert list(members("lc,lc:chains=2,lc,apc:chains=2")) == ["LC", "LC:chains=2", "LC-2", "APC"]


def test_a_backtest_compares_one_model_under_two_options(tmp_path):
    wide = "leecartersvd:drift_uncertainty=true"
    options = f"--example denmark --ages 60-70 --origins 2000 --draws 200 --workers 1 --baseline {wide}"
    options += f" --models leecartersvd,{wide} --weighting none"
    assert main(["backtest", *options.split(), "--out", str(tmp_path)]) == 0
    summary = pd.read_csv(tmp_path / "summary.csv", index_col="model")
    assert summary.index.str.lower().tolist() == ["leecartersvd", wide]
    assert summary["crps_ratio"].iloc[0] != summary["crps_ratio"].iloc[1] == 1
