"""Nonlinear parameters, found without a starting guess."""

import numpy as np
import pytest
import scipy.signal
import sympy as sp
from systems import HESTON, HESTON_VALUES, a, assert_recovers, b, c, dB, dW, g, k, s, starts, x, y

import sdelang as sl
from sdelang import dt, t

pytestmark = pytest.mark.slow

# equation, truth, x0, start and end of time
CASES = {
    "power": ((a + b * x) * dt + s * x**g * dW, {a: 4, b: -2, s: 0.2, g: 1.3}, 2, 0, 20),
    "tiny power": (k * (a - x) * dt + s * x**g * dW, {k: 2, a: 3e-9, s: 2e-5, g: 0.5}, 1e-9, 0, 20),
    "decay": ((a * sp.exp(-k * t) - x) * dt + s * dW, {a: 5, k: 0.7, s: 0.3}, 0, 0, 10),
    "late decay": ((a * sp.exp(-k * (t - 2000)) - x) * dt + s * dW, {a: 5, k: 0.7, s: 0.3}, 0, 2000, 2010),
    "slow decay": (a * sp.exp(-k * t) * dt + s * dW, {a: 0.05, k: 2e-3, s: 0.05}, 0, 100, 2100),
    "fading noise": (-x * dt + s * sp.exp(-k * t) * dW, {s: 2, k: 0.3}, 0, 3, 13),
    "forcing": ((a * sp.sin(k * t + c) - x) * dt + s * dW, {a: 2, k: 7.3, s: 0.5}, 0, 0, 20),
    "season": ((a * sp.cos(2 * sp.pi * t / k) - x) * dt + s * dW, {a: -2, k: 3.65, s: 0.5}, 0, 5, 45),
    "logistic": (k * x * (1 - x / a) * dt + s * x * dW, {k: 1.5, a: 5e5, s: 0.2}, 1e4, 0, 10),
    "saturation": ((3 - a * x / (k + x)) * dt + s * sp.sqrt(x) * dW, {a: 6, k: 8, s: 0.2}, 1, 0, 40),
    "hill": ((a / (1 + (x / k) ** g) - x) * dt + s * x * dW, {a: 100, k: 40, g: 3, s: 0.2}, 5, 0, 10),
    "offset": (k * (a - x) * dt + s * dW, {k: 3, a: 50, s: 0.2}, 50, 0, 20),
    "bump": (
        (a * sp.exp(-((x - c) ** 2) / b**2) - x + 50) * dt + s * dW,
        {a: 3, c: 50.4, b: 0.5, s: 1},
        50,
        0,
        40,
    ),
    "tanh": (-a * sp.tanh(k * x) * dt + sp.sqrt(b + c * x**2) * dW, {a: 2, k: 3, b: 0.5, c: 0.2}, 0, 0, 40),
    "kink": (-a * sp.Max(x - c, 0) * dt + dt + s * dW, {a: 3, c: 2, s: 0.8}, 0, 0, 20),
    "hinge": (
        sp.Piecewise((1 - a * (x - c), x > c), (1, True)) * dt + s * dW,
        {a: 3, c: 2, s: 0.8},
        0,
        0,
        20,
    ),
    "in both": ((a - k * x) * dt + sp.sqrt(a + k * x) * dW, {a: 200, k: 0.5}, 100, 0, 10),
    "log": (-k * x * sp.log(x / a) * dt + s * x * dW, {k: 1, a: 300, s: 0.3}, 20, 0, 10),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:In a continuous process")
def test_no_guess_is_needed(case):
    equation, truth, x0, start, end = CASES[case]
    model = sl.SDE({x: equation})
    complete = model.subs(dict.fromkeys(model.parameters, 1.0) | truth)
    data = sl.simulate(complete, x0, end, (end - start) / 2000, 30, seed=1, t_start=start)
    result = sl.fit(model, data)
    assert_recovers(result, truth)
    assert result.loglik >= sl.fit(complete, data).loglik


@pytest.mark.parametrize("method", ["two-stage", "least-squares"])
@pytest.mark.parametrize("case", ["power", "decay", "logistic"])
def test_the_other_methods(case, method):
    equation, truth, x0, _, end = CASES[case]
    model = sl.SDE({x: equation})
    data = sl.simulate(model.subs(truth), x0, end, 0.0005, 10, seed=1)
    assert_recovers(sl.fit(model, data, method=method), truth)


def test_heston_leaves_out_increments_that_start_on_the_bound():
    data = sl.simulate(HESTON.subs(HESTON_VALUES), [1, 0.04], 1, 0.001, 300, seed=1)
    result = sl.fit(HESTON, data)
    assert result.increments == np.count_nonzero(data.values[:, :-1, 1]) < 300_000
    assert [result[p].value for p in HESTON_VALUES] == pytest.approx(list(HESTON_VALUES.values()), rel=0.1)
    assert "bound were left out" in str(result)


def test_unknowns_parameters_and_known_terms_together():
    truth = sl.SDE(
        {x: (sp.sin(2 * (y - x)) - 1.5 * x) * dt + 0.5 * dW, y: (sp.sin(2 * (x - y)) - y**3) * dt + dB}
    )
    data = sl.simulate(truth, starts(100, 2, 1), 10, 0.01, seed=1)
    coupling = sl.Unknown("c", sl.Span(x, [sp.sin(2 * x), sp.cos(x)]))
    root = sl.Unknown("r", sl.Polynomial(1))
    model = sl.SDE(
        {x: (coupling(y - x) - k * x) * dt + root(y) * dW, y: (coupling(x - y) - y**3) * dt + s * dB}
    )
    result = sl.fit(model, data)
    assert_recovers(result, {k: 1.5, s: 1})
    table = result.table()
    assert (abs(table.value - [1.5, 1, 1, 0, 0.5, 0]) < 4 * table.stderr).all()


def test_a_potential_through_its_derivative():
    data = sl.simulate(sl.SDE({x: (x - x**3) * dt + dW}), 0, 20, 0.01, 50, seed=1)
    potential = sl.Unknown("U", sl.Span(x, [x**2, x**4]))
    table = sl.fit(sl.SDE({x: -potential(x).diff(x) * dt + dW}), data).table()
    assert (abs(table.value - [-0.5, 0.25]) < 4 * table.stderr).all()


def test_an_unknown_inside_a_function_and_a_parameter_inside_an_unknown():
    truth = sl.SDE({x: -2 * (x - 0.5 * sp.sin(t)) * dt + sp.exp(0.3 * x - 1) * dW})
    data = sl.simulate(truth, 0, 20, 0.01, 30, seed=1)
    f, h = sl.Unknown("f", sl.Polynomial(1)), sl.Unknown("h", sl.Polynomial(1))
    result = sl.fit(sl.SDE({x: f(x - a * sp.sin(t)) * dt + sp.exp(h(x)) * dW}), data)
    table = result.table()
    assert (abs(table.value - [0.5, 0, -2, -1, 0.3]) < 4 * table.stderr).all()


def test_stratonovich_with_an_unknown_noise():
    truth = sl.SDE({x: -2 * x * dt + sp.sqrt(1 + 0.5 * x**2) * dW}, calculus="stratonovich")
    variance = sl.Unknown("v", sl.Polynomial(2))
    model = sl.SDE({x: -k * x * dt + sp.sqrt(variance(x)) * dW}, calculus="stratonovich")
    result = sl.fit(model, sl.simulate(truth, 0, 50, 0.01, 60, seed=1))
    assert_recovers(result, {k: 2})
    assert result[k].stderr < 0.06


def test_initial_chooses_among_equal_optima():
    data = sl.simulate(sl.SDE({x: 2 * dW}), 0, 10, 0.01, seed=0)
    assert sl.fit(sl.SDE({x: s * dW}), data, initial={s: -1})[s].value == pytest.approx(-2, rel=0.1)


@pytest.mark.parametrize(
    ("rate", "mean", "size"), [(3, 0.3, 0.2), (3, -4e4, 1e-2), (500, 1e-6, 1e-8), (-0.3, 5, 2)]
)
def test_a_linear_drift_under_other_names_reaches_least_squares(rate, mean, size):
    k, m, s, x = sp.symbols("k m s x")
    model, step = sl.SDE({x: k * (m - x) * sl.dt + s * sl.wiener("W")}), 0.004 / abs(rate)
    data = sl.simulate(model.subs({k: rate, m: mean, s: size}), mean, 2000 * step, step, seed=0)
    path = data.values.ravel() - mean
    slope, offset = np.polyfit(path[:-1], np.diff(path) / step, 1)
    result = sl.fit(model, data)
    assert abs(result[k].value + slope) < 1e-3 * result[k].stderr
    assert abs(result[m].value - mean + offset / slope) < 1e-3 * result[m].stderr


@pytest.mark.parametrize("form", ["k*(m - x)", "(m - x)/k", "k*(1 - x/m)"])
def test_a_linear_drift_under_other_names_is_the_regression(form):
    values = scipy.signal.lfilter([1], [1, -0.98], np.random.default_rng(0).normal(size=3000)) + 40
    drift = sp.sympify(form)
    result = sl.fit(sl.SDE({sp.Symbol("x"): drift * dt + s * dW}), sl.Trajectories(values, dt=0.1))
    fitted = sp.Poly(drift.subs({name: result[name].value for name in "km"}))
    assert list(map(float, fitted.all_coeffs())) == pytest.approx(
        np.polyfit(values[:-1], np.diff(values) / 0.1, 1)
    )
