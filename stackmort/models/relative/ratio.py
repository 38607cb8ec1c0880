"""Fitting a scheme's ratio to a nation that is already fitted."""

from dataclasses import replace

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData
from stackmort.data.words import runs
from stackmort.errors import UnsuitableDataError
from stackmort.models.relative.ages import outside, with_older_ages
from stackmort.models.relative.fit import RelativeFit, by_amounts, compared_counts
from stackmort.models.relative.inference import Experience, RatioMode, infer
from stackmort.models.relative.nation import YEARS, Baseline, find_baseline, known_years
from stackmort.models.relative.prior import LEARNED, spline
from stackmort.models.relative.projection import RatioProjection, root

_DRAWS = 2000


def relate(model: MortalityModel, nation: Fit, data: MortalityData, seed: int) -> RelativeFit:
    """The scheme's fit. It takes a fraction of the nation's time, so one nation can serve many schemes."""
    scheme = with_older_ages(data, nation.all_data)
    ages, baseline = find_baseline(nation, scheme)
    used = scheme.observed.values & baseline.compared
    if not used.any():
        raise UnsuitableDataError(
            f"The reference has no data in the scheme's years, {runs(known_years(data).tolist())}. "
            "Give a reference that covers some of them."
        )
    first = min(int(used.any(axis=0).argmax()), scheme.years.size - len(baseline.unseen))
    deaths, expected = (
        np.where(used, table, 0.0).T[first:]
        for table in (scheme.deaths.values, scheme.exposure.values * np.exp(baseline.log_rates))
    )
    experience = Experience(deaths, expected, *spline(ages.places), baseline.unseen)
    modes, weights = infer(experience, LEARNED)
    curves = np.tensordot(weights, np.array([(mode.curves, mode.lasting) for mode in modes]), 1)
    log_ratios = experience.basis @ np.pad(curves, ((0, 0), (first, 0), (0, 0)), "edge").transpose(0, 2, 1)

    problems = [f"The nation: {problem}" for problem in nation.diagnostics.problems]
    if not all(mode.converged for mode in modes):
        problems.append("The ratio had not settled. Look for wrong cells in the scheme's data.")
    notes = [f"The nation: {note}" for note in nation.diagnostics.notes]
    notes += _notes(data, nation.all_data, baseline) + _doubts(experience)
    fit = RelativeFit(
        model,
        data,
        _posterior(data, experience.basis, modes, weights, seed),
        Diagnostics(dict(nation.diagnostics.figures), tuple(problems)),
        seed,
        nation,
        ages,
        baseline,
        RatioProjection.of(modes, weights, experience, LEARNED),
        log_ratios,
    )
    return replace(fit, diagnostics=replace(fit.diagnostics, notes=(*notes, *_unused_pensions(fit))))


def _posterior(
    data: MortalityData, basis: Array, modes: list[RatioMode], weights: Array, seed: int
) -> xr.Dataset:
    rng, knots = np.random.default_rng(seed), basis.shape[1]
    chosen = rng.choice(len(modes), _DRAWS, p=weights)
    roots = np.array([root(mode.covariance[:knots, :knots]) for mode in modes])
    levels = np.array([mode.mean[:knots] for mode in modes])[chosen]
    levels += (roots[chosen] @ rng.standard_normal((_DRAWS, knots, 1)))[:, :, 0]
    ratio = np.exp(levels @ basis[: data.ages.size].T)
    coords = {"chain": [0], "draw": np.arange(_DRAWS), "age": data.ages}
    return xr.Dataset({"ratio": (tuple(coords), ratio[None])}, coords)


def _notes(data: MortalityData, nation: MortalityData, baseline: Baseline) -> list[str]:
    """Where the scheme's years and ages are not the nation's."""
    notes, last, national_last = [], int(data.years[-1]), int(nation.years[-1])
    if data.sex in ("male", "female") and nation.sex == "total":
        notes.append(f"The scheme is {data.sex}, and is compared with both sexes of the nation together.")
    if last < national_last:
        notes.append(
            f"The nation's data go on to {national_last}, so the forecast uses its real rates for "
            f"{runs(range(last + 1, national_last + 1))}. To forecast as of {last}, cut the reference there."
        )
    elif last > national_last:
        notes.append(
            f"The nation's data end in {national_last}, so the scheme's deaths in "
            f"{runs(data.years[data.years > national_last].tolist())} are compared with its forecast."
        )
    known = known_years(data)[-YEARS:]
    if unused := [int(year) for year in known if not baseline.compared[year - data.years[0]]]:
        notes.append(f"The nation has no data for {runs(unused)}, so the scheme's are not used.")
    # Some of a scheme's members are over 100, and nobody needs telling.
    if beyond := [age for age in data.ages[outside(data, nation)].tolist() if age < 100]:
        notes.append(
            f"The nation's forecast lacks ages {runs(beyond)}, so its rates are extrapolated to them."
        )
    return notes


def _doubts(experience: Experience) -> list[str]:
    """A ratio that a slip of units would explain better than any choice of members."""
    deaths, expected = experience.deaths.sum(), experience.expected.sum()
    if max(deaths, expected) < 20 or expected / 4 < deaths < expected * 4:
        return []
    return [
        f"The scheme has {deaths:,.0f} deaths where the nation's rates give {expected:,.3g}. Check that both "
        "exposures are in person-years, and that all the deaths were recorded."
    ]


def _unused_pensions(fit: RelativeFit) -> list[str]:
    """A warning for lives whose pensions are known, if their mortality is measured by lives alone."""
    if not (amounts := by_amounts(fit)) or not amounts[1] or (fit.data.groups and fit.data.groups.labels):
        return []
    lives = compared_counts(fit, np.array([fit.data.deaths.values, fit.data.exposure.values]))
    return [
        f"The lives have pensions, which the forecast does not use. Their deaths were "
        f"{lives[0] / lives[1]:.0%} of the nation's by lives, and {amounts[0] / amounts[1]:.0%} by amounts. "
        "Where richer members live longer, the forecast values their pensions too low. Give --rate-by "
        "pension (in Python, tabulate(..., rate_by='pension'))."
    ]
