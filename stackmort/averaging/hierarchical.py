"""Hierarchical stacking: weights that populations learn together, and that may vary by horizon and age."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.arrays import Array
from stackmort.averaging.evidence import Evidence, neighbour_products
from stackmort.averaging.log_odds import Cells, Prior, find_posterior
from stackmort.core.options import Options
from stackmort.errors import InputError, require_choice
from stackmort.runtime.parallel import serial_blas

NAME = "hierarchical"
#: Over how many years of each a curve of log-odds turns.
_LENGTHS = {"horizon": 6.0, "age": 20.0}
#: The prior scale of each term of the log-odds. That of the shared level is fixed; the others are learned.
_SHARED_SCALES = {"level": 2.5, "horizon": 1.5, "age": 1.5, "sex": 1.0, "size": 0.3, "year": 0.3}
_OWN_SCALES = {"level": 0.5, "horizon": 0.5, "age": 0.5}
#: The correlation of one year's error with the next year's, in all the populations at once.
_YEAR_TO_YEAR = 0.6
#: How many independent observations a held-out year is worth, if all of a population's ages err alike.
#: The ten years of a random walk are worth 1.4, and real populations gave good weights with 2 to 5.
_OBSERVATIONS_A_YEAR = 0.25


@dataclass(frozen=True, repr=False)
class Hierarchical(Options):
    """Hierarchical stacking (Yao, Pirš, Vehtari and Gelman, 2022), as the ``weighting`` of an `Ensemble`.

    ::

        weights(population, horizon, age) = softmax(log prior weights + shared + sex + size + own)

    The populations of a `Panel` learn these terms together, from the log score of their mixtures on the
    held-out years. The scale of each term is learned too, so a population leaves the shared weights only as
    far as its evidence warrants. One population alone gets stacking, pulled toward the prior weights.

    Parameters
    ----------
    by
        ``"horizon"``, ``"age"`` or both. The shared and own terms are then smooth curves in these, which
        stay level beyond the horizons and ages that were tested.
    """

    by: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.by, str | tuple | list):
            raise InputError(f'by is {self.by!r}. Give "horizon", "age" or ("horizon", "age").')
        given = [self.by] if isinstance(self.by, str) else self.by
        for name in given:
            require_choice("by", name, _LENGTHS)
        object.__setattr__(self, "by", tuple(name for name in _LENGTHS if name in given))


def rule_name(options: Hierarchical) -> str:
    """What tables and the command line call the rule, such as ``hierarchical:by=horizon+age``."""
    return f"{NAME}:by={'+'.join(options.by)}" if options.by else NAME


def options_of(weighting: object) -> Hierarchical | None:
    """The options of a weighting that is hierarchical, which may be given by its `rule_name`; else None."""
    if weighting is Hierarchical:
        raise InputError("Write the weighting with its brackets, as in Hierarchical().")
    if not isinstance(weighting, str):
        return weighting if isinstance(weighting, Hierarchical) else None
    rule, colon, setting = weighting.partition(":")
    if rule != NAME:
        return None
    if colon and not setting.startswith("by="):
        raise InputError(f"{NAME} has only the option by, as in {NAME}:by=horizon+age, but got {setting!r}.")
    return Hierarchical(setting.removeprefix("by=").split("+") if colon else ())


def learn_weights(options: Hierarchical, evidence: Sequence[Evidence]) -> list[xr.Dataset]:
    """Each population's ``weight`` (member, age, horizon), over its tested ages and the tested horizons.

    ``covariance`` (member, other) is that of its log-odds in the mean cell. The attributes are the number of
    ``populations``, and how many independent ``observations`` this one's cells were taken to be worth.
    """
    members = list(dict.fromkeys(name for one in evidence for name in one.members))
    design, results = _Design(options, evidence), []
    with serial_blas:
        populations = [design.cells(position, one, members) for position, one in enumerate(evidence)]
        posterior = find_posterior(populations, design.prior(_SHARED_SCALES), design.prior(_OWN_SCALES))
        for position, (one, cells) in enumerate(zip(evidence, populations, strict=True)):
            ages = np.unique(one.lpd.index.get_level_values("age"))
            horizons = design.grids["horizon"]
            places = {"age": np.repeat(ages, horizons.size), "horizon": np.tile(horizons, ages.size)}
            features = design.features(position, places)
            kept = [members.index(name) for name in one.members]
            weights = cells.weights(posterior.shared, posterior.own[position], features)[:, kept]
            covariance = posterior.covariance(position, features.mean(axis=0))[np.ix_(kept, kept)]
            tables = {
                "weight": (("member", "age", "horizon"), weights.T.reshape(len(kept), ages.size, -1)),
                "covariance": (("member", "other"), covariance),
            }
            facts = {"populations": len(evidence), "observations": cells.power * len(one.lpd)}
            results.append(
                xr.Dataset(tables, {"member": one.members, "age": ages, "horizon": horizons}, facts)
            )
    return results


def mean_weights(learned: xr.Dataset) -> Array:
    """One population's weights by member, from `learn_weights`, as their mean over the cells."""
    return learned["weight"].mean(("age", "horizon")).values


class _Design:
    """The features of the log-odds. Each term has a table of them, with a row for each of its places."""

    def __init__(self, options: Hierarchical, evidence: Sequence[Evidence]) -> None:
        places = [_places(one.lpd) for one in evidence]
        self.grids = {name: np.unique(np.concatenate([one[name] for one in places])) for name in places[0]}
        self.grids["horizon"] = np.arange(1, self.grids["horizon"][-1] + 1)
        self.tables: dict[str, Array] = {"level": np.ones((len(evidence), 1))}
        for name in options.by:
            grid = self.grids[name]
            centre = np.eye(grid.size) - 1 / grid.size
            kernel = np.exp(-(((grid[:, None] - grid) / _LENGTHS[name]) ** 2) / 2)
            self.tables[name] = _factor(centre @ kernel @ centre, 0.98)
        if len(evidence) > 1:
            sex = np.array([{"male": 1.0, "female": -1.0}.get(str(one.sex), 0.0) for one in evidence])
            size = np.log([one.deaths + 1 for one in evidence])
            years = self.grids["year"]
            self.tables["sex"], self.tables["size"] = (
                (trait - trait.mean())[:, None] for trait in (sex, size)
            )
            self.tables["year"] = _factor(_YEAR_TO_YEAR ** np.abs(years[:, None] - years), 0.8)

    def prior(self, scales: dict[str, float]) -> Prior:
        names = [name for name in self.tables if name in scales]
        terms = np.repeat(np.arange(len(names)), [self.tables[name].shape[1] for name in names])
        learned = [scales is _OWN_SCALES or name != "level" for name in names]
        return Prior(terms, np.array([scales[name] for name in names]), np.array(learned))

    def features(self, population: int, places: dict[str, Array]) -> Array:
        """(cell, feature). Future cells have no year, and so no part in the errors of the held-out years."""
        count, columns = len(places["age"]), []
        for name, table in self.tables.items():
            if name in places:
                columns.append(table[np.searchsorted(self.grids[name], places[name])])
            else:
                row = np.zeros(table.shape[1]) if name == "year" else table[population]
                columns.append(np.tile(row, (count, 1)))
        return np.hstack(columns)

    def cells(self, population: int, evidence: Evidence, members: list[str]) -> Cells:
        lpd = evidence.lpd.reindex(columns=members, fill_value=-np.inf).to_numpy()
        density = np.exp(lpd - lpd.max(axis=1, keepdims=True))
        prior = pd.Series(1.0, evidence.members) if evidence.prior is None else evidence.prior
        offset = np.log(prior).reindex(members, fill_value=-np.inf).to_numpy()
        features = self.features(population, _places(evidence.lpd))
        own_features = features[:, : self.prior(_OWN_SCALES).terms.size]
        return Cells(features, density, offset, _power(evidence.lpd.index, density, own_features))


def _places(lpd: pd.DataFrame) -> dict[str, Array]:
    origin, age, year = (lpd.index.get_level_values(name).to_numpy() for name in ("origin", "age", "year"))
    return {"horizon": year - origin, "age": age, "year": year}


def _factor(covariance: Array, share: float) -> Array:
    """The fewest columns F for which F F' has this share of a covariance matrix's variance."""
    variances, directions = np.linalg.eigh(covariance)
    variances = np.maximum(variances[::-1], 0)
    directions = directions[:, ::-1]
    count = np.searchsorted(np.cumsum(variances), share * variances.sum()) + 1
    return directions[:, :count] * np.sqrt(variances[:count])


def _power(cells: pd.Index, density: Array, features: Array) -> float:
    """What a cell counts for, given how alike the members fare in neighbouring cells.

    It is one where they fare independently. Where neighbours are just alike, a whole year counts for less
    than one observation. Whatever the features explain is signal, and is taken out first.
    """
    shares = density / density.sum(axis=1, keepdims=True)
    errors = shares - features @ np.linalg.lstsq(features, shares, rcond=None)[0]
    variance = (errors**2).sum(axis=1).mean() + 1e-12
    correlation = np.clip(np.trace(neighbour_products(cells, errors)) / variance, 0, 1)
    observations = max(_OBSERVATIONS_A_YEAR * cells.get_level_values("year").nunique(), 1)
    return float(1 / (1 + correlation * max(len(cells) / observations - 1, 0)))
