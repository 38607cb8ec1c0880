"""How much of their futures the populations of a panel share."""

from collections.abc import Mapping

import numpy as np

from stackmort.core.fit import Fit
from stackmort.core.joint import Loadings
from stackmort.data.panel import Key

#: For each kind of chance, the correlation between the sexes of a country, and between countries.
_CORRELATIONS = {"trend": (0.8, 0.3), "walk": (0.8, 0.3), "year": (0.8, 0.3), "cohort": (0.8, 0.3)}


def learn_loadings(fits: Mapping[Key, Fit]) -> Loadings:
    """Each population's loadings on a factor of the world, one of its country and one of its own."""
    countries = np.unique([country for country, _ in fits], return_inverse=True)[1]
    in_country, alone = np.eye(countries.max() + 1)[countries], np.eye(len(fits))
    return {
        kind: np.sqrt(
            np.column_stack([np.full(len(fits), world), (sexes - world) * in_country, (1 - sexes) * alone])
        )
        for kind, (sexes, world) in _CORRELATIONS.items()
    }
