"""Fitting a scheme's ratio to a nation that is already fitted."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from stackmort.core.counts import counts, known_years
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData
from stackmort.data.words import runs
from stackmort.errors import UnsuitableDataError
from stackmort.models.relative.ages import outside, with_older_ages
from stackmort.models.relative.fit import RelativeFit
from stackmort.models.relative.inference import Experience, infer
from stackmort.models.relative.nation import YEARS, Baseline, find_baseline
from stackmort.models.relative.prior import LEARNED, spline
from stackmort.models.relative.projection import project, root

_DRAWS = 2000


def relate(model: MortalityModel, nation: Fit, data: MortalityData, seed: int) -> RelativeFit:
    """The scheme's fit. It takes a fraction of the nation's time, so one nation can serve many schemes."""
    scheme = with_older_ages(data, nation.all_data)
    ages, baseline = find_baseline(nation, scheme)
    deaths, exposure = counts(scheme) * baseline.compared
    used = exposure > 0
    if not used.any():
        raise UnsuitableDataError(
            f"The reference has no data in the scheme's years, {runs(known_years(data).tolist())}. "
            "Give a reference that covers some of them."
        )
    first = min(int(used.any(axis=0).argmax()), scheme.years.size - len(baseline.unseen))
    expected = np.nan_to_num(exposure * np.exp(baseline.log_rates))
    knots, basis = spline(ages.places)
    shocked = np.isin(scheme.years, nation.shocks)
    # A scheme with fewer than two calm years has no trend to protect, and needs the others for its level.
    shocked = shocked[first:] * model.exclude_shocks * (used[:, ~shocked].any(axis=0).sum() >= 2)
    experience = Experience(deaths.T[first:], expected.T[first:], knots, basis, baseline.unseen, shocked)
    modes = infer(experience, LEARNED)
    curves = np.average([modes.curves, modes.lasting], 1, modes.weights)
    log_ratios = basis @ curves[:, np.arange(-first, len(experience.deaths)).clip(0)].mT

    rng, size = np.random.default_rng(seed), knots.size
    chosen = rng.choice(modes.weights.size, _DRAWS, p=modes.weights)
    errors = np.vecdot(
        root(modes.covariance[:, :size, :size])[chosen], rng.standard_normal((_DRAWS, 1, size))
    )
    ratio = np.exp((modes.mean[chosen, :size] + errors) @ basis[: data.ages.size].T)
    draws = xr.DataArray([ratio], {"chain": [0], "draw": range(_DRAWS), "age": data.ages})
    posterior = xr.Dataset({"ratio": draws})

    verdict = nation.diagnostics
    problems, notes = (
        [f"The nation: {text}" for text in texts] for texts in (verdict.problems, verdict.notes)
    )
    if not modes.converged.all():
        problems.append("The ratio had not settled. Look for wrong cells in the scheme's data.")
    actual, due = deaths.sum(), expected.sum()
    # A slip of units would explain such a ratio better than any choice of members.
    if max(actual, due) >= 20 and not due / 4 < actual < due * 4:
        notes.append(
            f"The scheme has {actual:,.0f} deaths where the nation's rates give {due:,.3g}. Check that both "
            "exposures are in person-years, and that all the deaths were recorded."
        )
    verdict = Diagnostics(
        verdict.figures, tuple(problems), (*notes, *_notes(data, nation.all_data, baseline))
    )
    projection = project(modes, experience)
    return RelativeFit(model, data, posterior, verdict, seed, nation, ages, baseline, projection, log_ratios)


def _notes(data: MortalityData, nation: MortalityData, baseline: Baseline) -> Iterator[str]:
    """Where the scheme's years and ages are not the nation's."""
    last = data.years[-1]
    national_last = nation.years[-1]
    if data.sex in ("male", "female") and nation.sex == "total":
        yield f"The scheme is {data.sex}, and is compared with both sexes of the nation together."
    if later := nation.years[nation.years > last].tolist():
        yield (
            f"The nation's data go on to {national_last}, so the forecast uses its real rates for "
            f"{runs(later)}. To forecast as of {last}, cut the reference there."
        )
    if later := data.years[data.years > national_last].tolist():
        yield (
            f"The nation's data end in {national_last}, so the scheme's deaths in {runs(later)} are compared "
            "with its forecast."
        )
    if unused := np.setdiff1d(known_years(data)[-YEARS:], data.years[baseline.compared]).tolist():
        yield f"The nation has no data for {runs(unused)}, so the scheme's are not used."
    # Some of a scheme's members are over 100, and nobody needs telling.
    if beyond := data.ages[outside(data, nation) & (data.ages < 100)].tolist():
        yield f"The nation's forecast lacks ages {runs(beyond)}, so its rates are extrapolated to them."
