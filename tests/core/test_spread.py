import numpy as np
import pytest

from stackmort.core import spread


@pytest.mark.parametrize(("step", "trend", "floor"), [(0.03, 0.002, 0.1), (0.005, 0.012, 0.8)])
def test_calibration_recovers_the_errors_size_and_correlation_under_poisson_noise(step, trend, floor):
    rng, ages, ahead = np.random.default_rng(0), np.arange(50.0, 90), np.arange(1, 11)
    correlation = spread.age_correlation(ages, floor, 9)
    held_out = []
    for _ in range(150):
        shocks = rng.multivariate_normal(0 * ages, correlation, 11).T
        errors = step * shocks[:, 1:].cumsum(axis=1) + trend * shocks[:, :1] * ahead
        errors += rng.normal(0, 0.01, errors.shape)
        held_out.append(
            spread.Errors.of(
                rng.poisson(500 * np.exp(errors)), np.full(errors.shape, 500.0), np.array(0.01**2)
            )
        )
    sds, correlated = spread.calibrate(held_out, ages)
    scales = [
        spread.error_variables(sds, correlated, each)["step_error_sd"][1][0] / sds[1, 0] for each in held_out
    ]
    sd = np.sqrt((sds**2).mean(axis=1) @ [ahead**0, ahead, ahead**2] * np.mean(np.square(scales)))
    assert sd[[3, 9]] == pytest.approx(np.sqrt(step**2 * ahead + (trend * ahead) ** 2)[[3, 9]], rel=0.25)
    fitted = spread.age_correlation(ages, *correlated)
    assert np.abs(fitted - correlation).max() < 0.15
