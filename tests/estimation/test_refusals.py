import numpy as np
import pytest
import sympy as sp
from systems import OU, WELL, a, b, dW, k, s, v, x

import sdelang as sl
from sdelang import dt, t

f = sl.Unknown("f", sl.Polynomial(1))


@pytest.fixture(scope="module")
def data():
    return sl.simulate(WELL, 0.5, 20, 0.01, 4, seed=0)


@pytest.mark.parametrize("method", ["likelihood", "two-stage", "least-squares"])
@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ((a + b) * x * dt + s * dW, "cannot tell apart a, b:"),
        (a * b * x * dt + s * dW, "cannot tell apart a, b:"),
        (-x * dt + a * s * dW, "cannot tell apart a, s:"),
        ((f(x) + k * x) * dt + s * dW, r"cannot tell apart k, f\[x\]:"),
        (sl.Unknown("h", sl.Span(x, [1, x, sp.sin(x) ** 2, sp.cos(x) ** 2]))(x) * dt + dW, r"h\[1\], h\[sin"),
        (a * sp.Heaviside(x - 100) * dt + s * dW, "cannot determine a"),
    ],
    ids=str,
)
def test_terms_that_the_data_cannot_tell_apart(data, equation, message, method):
    with pytest.raises(sl.FitError, match=message):
        sl.fit(sl.SDE({x: equation}), data, method=method)


def test_a_parameter_that_moves_a_jump_is_refused(data):
    with pytest.raises(sl.ModelError, match="k sets where a jump is"):
        sl.fit(sl.SDE({x: sp.Piecewise((a * k, x > k), (-x, True)) * dt + dW}), data)


def test_an_optimum_at_infinity(data):
    # The data want a restoring force, which this drift can only approach by vanishing.
    with pytest.raises(sl.FitError, match=r"\bk\b.*model.subs"):
        sl.fit(sl.SDE({x: x**3 * sp.exp(-k) * dt + dW}), data)


def test_a_point_outside_the_domain_is_located():
    data = sl.Trajectories([1.0, 2.0, 1.5, 0.0, 0.5, 1.0, 1.2], dt=0.5)
    with pytest.raises(sl.FitError, match=r"path 0, t = 1.5, where x = 0.*bounds"):
        sl.fit(sl.SDE({x: s * sp.sqrt(x) * dW}), data)
    assert sl.fit(sl.SDE({x: s * sp.sqrt(x) * dW}, bounds={x: (0, None)}), data).increments == 5


@pytest.mark.parametrize("values", [[1.0], [1.0, 2.0, 1.0], [1.0, np.nan, 2.0, np.nan, 3.0, np.nan]])
def test_too_few_points(values):
    with pytest.raises(sl.DataError, match="Too few points"):
        sl.fit(OU, sl.Trajectories(np.array(values), dt=1))


def test_a_constant_column(data):
    values = np.concatenate([data.values, np.full_like(data.values, 3)], axis=2)
    with pytest.raises(sl.DataError, match="depth is constant"):
        sl.learn(sl.Trajectories(values, dt=1, names=["x", "depth"]))


@pytest.mark.slow
def test_a_state_without_noise_is_named():
    data = sl.simulate(sl.SDE({x: v * dt, v: (-x - v) * dt + dW}), 0, 50, 0.01, 5, seed=0)
    with pytest.raises(sl.FitError, match="x has no noise"):
        sl.learn(data)


def test_two_stage_warns_when_the_drift_swamps_the_noise():
    data = sl.simulate(sl.SDE({x: 10 * dt + dW}), 0, 50, 0.01, seed=0)
    with pytest.warns(sl.SdelangWarning, match=r"residuals of x have 0\.\d+ times the fitted variance"):
        sl.fit(sl.SDE({x: a * dt + s * dW}), data, method="two-stage")


def test_wrong_arguments(data):
    with pytest.raises(sl.DataError, match=r"sl\.Trajectories"):
        sl.fit(OU, data.values)
    with pytest.raises(sl.ModelError, match="two-stage"):
        sl.fit(OU, data, method="mle")
    with pytest.raises(sl.ModelError, match="initial names t"):
        sl.fit(OU, data, initial={t: 1})


def test_a_sign_against_the_declaration(data):
    with pytest.warns(sl.SdelangWarning, match="rate lies on its bound, 0.*data favour about -"):
        sl.fit(sl.SDE({x: sp.Symbol("rate", positive=True) * x**3 * dt + dW}), data)


@pytest.mark.filterwarnings("ignore:The likelihood kept growing", "ignore:In a continuous process")
@pytest.mark.parametrize("seed", range(12))
def test_a_flexible_noise_stays_positive_on_few_points(seed):
    data = sl.simulate(WELL, 0.5, 1.5, 0.01, seed=seed)
    result = sl.learn(data, diffusion=sl.Polynomial(4), sparse=False)
    variances = sl.evaluate(result.model, data.values[0, :-1]).covariance
    assert variances.min() > 1e-4 * variances.mean()
