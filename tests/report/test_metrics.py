import itertools

import numpy as np
import pytest
from systems import dB, dW, starts, x, y

import sdelang as sl
from sdelang import dt

TRUTH = sl.SDE({x: -x * dt + dW, y: (x - y) * dt + 2 * dB})


@pytest.fixture(scope="module")
def data():
    return sl.simulate(TRUTH, starts(200, 2, 1), 1, 0.01, seed=0)


def test_relative_errors_with_states_in_another_order(data):
    model = sl.SDE({y: 1.1 * (x - y) * dt + 2 * dW, x: -1.1 * x * dt + 2 * dB})
    assert sl.metrics.drift_error(TRUTH, model, data) == pytest.approx(0.1)
    assert sl.metrics.covariance_error(TRUTH, model, data) == pytest.approx(3 / np.sqrt(17))


def test_trajectory_error_ignores_how_the_noise_is_written(data):
    rewritten = sl.SDE({y: (x - y) * dt - 2 * dW, x: -x * dt + dB})
    assert sl.metrics.trajectory_error(TRUTH, rewritten, data) < 1e-12
    line = sl.Trajectories(np.zeros(101), dt=0.01)
    assert sl.metrics.trajectory_error(sl.SDE({x: dW}), sl.SDE({x: 1.2 * dW}), line) == pytest.approx(0.2)


def test_wasserstein_against_brute_force():
    for dim in (1, 2):
        first, second = starts(6, dim, 1, seed=1), starts(3, dim, 2, seed=2)
        doubled = np.repeat(second, 2, axis=0)
        best = min(np.sum((first - doubled[list(order)]) ** 2) for order in itertools.permutations(range(6)))
        assert sl.metrics.wasserstein(first, second) == pytest.approx(np.sqrt(best / 6))


def test_wasserstein_between_models_and_data():
    still, moving = sl.SDE({x: 0.1 * dW}), sl.SDE({x: 2 * dt + 0.1 * dW})
    data = sl.simulate(still, 0, 1, 0.01, 500, seed=0)
    assert sl.metrics.wasserstein(still, moving, data) == pytest.approx(2, abs=0.03)
    assert sl.metrics.wasserstein(data, moving, time=0.5) == pytest.approx(1, abs=0.03)
    assert 0 < sl.metrics.wasserstein(still, still, data) < 0.03
    assert sl.metrics.wasserstein(data, data) == 0
