import numpy as np
import pytest

from stackmort.models.smooth_apc.constants import LEARNED
from stackmort.models.smooth_apc.structure import build

AGES = {
    "single": (np.arange(60, 75), np.ones(15)),
    "groups": (np.array([0, 1, 5, 10, 15]), np.array([1, 4, 5, 5, np.inf])),
    "one": (np.array([70]), np.ones(1)),
}


@pytest.mark.parametrize("ages", AGES)
def test_products_by_blocks_equal_the_dense_ones(ages):
    structure, rng = build(*AGES[ages], LEARNED), np.random.default_rng(1)
    system = structure.system(structure.prior_mean, np.zeros(1))
    for blocks, dense in (
        (system.transition, structure.transition),
        (system.sparse_loading, structure.loading),
    ):
        for left, right in ((blocks, dense), (blocks.transposed, dense.T)):
            other = rng.standard_normal((right.shape[1], 3))
            np.testing.assert_allclose(left @ other, right @ other, atol=1e-12)
            np.testing.assert_allclose(left @ other[:, 0], right @ other[:, 0], atol=1e-12)
