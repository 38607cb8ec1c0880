import numpy as np
from scipy import stats

from stackmort.models.smooth_apc.coupling import quick_normals


def test_quick_normals_are_normal_and_independent():
    normals = quick_normals(np.random.default_rng(0), 5, 100_000)
    assert normals.shape == (5, 100_000)
    assert stats.kstest(normals.ravel(), "norm").statistic < 0.003
    # Any dependence between the numbers would show in them or in their squares.
    fours = normals.reshape(-1, 4).T  # each from one random integer
    assert np.abs(np.corrcoef([*fours, *fours**2]) - np.eye(8)).max() < 0.015
