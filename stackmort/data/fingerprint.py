"""Names for tables of numbers, which change if any cell does."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike


def fingerprint(*tables: ArrayLike, labels: object = None) -> str:
    """A name for these cells. With `labels`, it is also of those and of the tables' shapes."""
    described = "" if labels is None else repr((labels, [np.shape(table) for table in tables]))
    digest = hashlib.sha256(described.encode())
    for table in tables:
        # NaN has many bit patterns, and they must all give one name.
        digest.update(np.nan_to_num(np.asarray(table, dtype="<f8"), nan=-1).tobytes())
    return digest.hexdigest()[:32]
