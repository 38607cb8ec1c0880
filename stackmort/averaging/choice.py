"""Which member makes each draw."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.arrays import Array


def choose_members(weights: pd.Series, others: Sequence[pd.Series], points: Array) -> NDArray[np.int64]:
    """The position of a member for each point between zero and one.

    The weight that a member has in this and in all the `others` comes first, so that populations which share
    their points agree on the member as often as their weights allow. Evenly spaced points give each member
    its share of the draws to within two.
    """
    common = np.min([other.reindex(weights.index, fill_value=0) for other in (weights, *others)], axis=0)
    shares = np.concatenate([common, weights.to_numpy() - common])
    used = np.flatnonzero(shares > 0)
    return used[np.searchsorted(np.cumsum(shares[used])[:-1], points, side="right")] % weights.size
