import numpy as np
from scipy import stats

from stackmort.models.smooth_apc.coupling import quick_normals


def test_quick_normals_are_normal_and_independent():
    normals = quick_normals(np.random.default_rng(0), 5, 100_000)
    assert normals.shape == (5, 100_000)
    assert stats.kstest(normals.ravel(), "norm").statistic < 0.003
    # The two numbers of one transform share a radius, which would show in their squares if it were wrong.
    assert np.abs(np.corrcoef([*normals, *normals**2]) - np.eye(10)).max() < 0.015
