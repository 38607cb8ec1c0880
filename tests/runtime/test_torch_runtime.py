import numpy as np
import pytest
import torch

from stackmort.runtime.torch_runtime import minimise, tensor


def descend(loss, start, **options):
    """Where the search ends, and its last gain."""
    point = tensor(start).requires_grad_()
    gain, _ = minimise(lambda: loss(point), [point], np.eye(len(start)), **options)
    return point.detach().numpy(), gain


def walled_rosenbrock(point):
    x, y = point
    return torch.where(x < 1.3, (1 - x) ** 2 + 100 * (y - x**2) ** 2, torch.inf)


@pytest.mark.parametrize("start", [[-1.2, 1.0], [0.8, 0.9], [1.0, 1.0]])
def test_the_optimiser_finds_the_minimum_and_says_that_it_has(start):
    point, gain = descend(walled_rosenbrock, np.array(start), steps=500, window=5, tolerance=1e-12)
    assert point == pytest.approx([1, 1], abs=1e-5)
    assert gain < 1e-12


def test_the_optimiser_steps_back_from_an_infinite_loss():
    def barrier(point):
        return torch.where(point < 0.3, (point - 0.25) ** 2 * 100, torch.inf).sum()

    point, _ = descend(barrier, np.zeros(1), steps=100, window=1, tolerance=1e-12)
    assert point == pytest.approx([0.25])


def test_the_optimiser_does_not_mistake_an_edge_of_the_loss_for_its_minimum():
    def slope(point):
        return torch.where(point < 1, -point, torch.inf).sum()

    _, gain = descend(slope, np.zeros(1), steps=200, window=20, tolerance=1e-6)
    assert gain == np.inf


def test_running_out_of_steps_is_not_convergence():
    assert descend(walled_rosenbrock, [-1.2, 1.0], steps=3, window=5, tolerance=1e3)[1] > 1e3
