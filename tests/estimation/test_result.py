"""Units, and the agreement of the printed formula, `evaluate` and `simulate`."""

import pickle

import numpy as np
import pytest
import sympy as sp
from systems import VAN_DER_POL, WELL, a, b, c, dW, increments, k, s, starts, x, y

import sdelang as sl
from sdelang import dt

f = sl.Unknown("f", sl.Polynomial(3))


@pytest.fixture(scope="module")
def well():
    return sl.simulate(WELL, starts(30, 1, 1), 10, 0.005, seed=1)


@pytest.mark.parametrize("method", ["likelihood", "two-stage", "least-squares"])
@pytest.mark.parametrize(("scale", "shift"), [([1e-9, 1e6], 0), ([0.1, 0.1], 50), ([1, 1], 1e6)])
def test_the_fit_does_not_depend_on_units(method, scale, shift):
    data = sl.simulate(VAN_DER_POL, starts(100, 2, 2), 1, 0.002, seed=1)
    moved = sl.Trajectories(data.values * scale + shift, dt=data.dt)
    plain, scaled = (sl.learn(d, method=method, sparse=False) for d in (data, moved))
    expected = sl.evaluate(plain.model, data.values[:, 0])
    found = sl.evaluate(scaled.model, moved.values[:, 0])
    np.testing.assert_allclose(found.drift / scale, expected.drift, atol=1e-5)
    np.testing.assert_allclose(found.covariance / np.outer(scale, scale), expected.covariance, atol=1e-7)
    np.testing.assert_allclose(
        scaled["f_y"].stderr(moved.values[:, 0]) / scale[1], plain["f_y"].stderr(data.values[:, 0]), rtol=1e-4
    )


@pytest.mark.parametrize(
    "drift", [a + b * x + c * x**2 + k * x**3, sl.Unknown("h", sl.Span(x, [1, x, x**2, x**3]))(x)], ids=str
)
def test_raw_powers_far_from_the_origin(well, drift):
    moved = sl.Trajectories(50 + 0.1 * well.values, dt=well.dt)
    expected, found = (sl.fit(sl.SDE({x: term * dt + s * dW}), moved) for term in (f(x), drift))
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-4)
    assert sorted(found.table().stderr) == pytest.approx(sorted(expected.table().stderr), rel=1e-3)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1e6, 0), (0.1, 50), (0.1, -1e6)])
def test_print_evaluate_and_simulate_agree(well, scale, shift):
    data = sl.Trajectories(shift + scale * well.values, dt=well.dt)
    result = sl.learn(data, sparse=False)
    points = increments(data)[0][::3000]
    drift, covariance = sl.evaluate(result.model, points)

    printed = sp.sympify(str(result).splitlines()[0].split(" = ")[1], {"dW": dW}, rational=True)
    shown = np.array(
        [[printed.coeff(d).subs(x, sp.Rational(p)) for d in (dt, dW)] for p in points[:, 0]], float
    )
    np.testing.assert_allclose(shown[:, 0], drift[:, 0], atol=2e-3 * scale)
    np.testing.assert_allclose(shown[:, 1] ** 2, covariance[:, 0, 0], rtol=1e-3)

    stepped = (
        sl.simulate(result.model, points, 1, 1, noise=np.ones((len(points), 1, 1))).values[:, 1] - points
    )
    np.testing.assert_allclose(stepped, drift + np.sqrt(covariance[:, 0]), atol=1e-8 * scale)
    np.testing.assert_allclose(result["f"](points), drift[:, 0], atol=1e-12 * scale)
    exact = [float(result.model.drift[0].subs(x, sp.Float(p, 40))) for p in points[:, 0]]
    np.testing.assert_allclose(exact, drift[:, 0], atol=1e-5 * scale)


def test_the_printed_equation_keeps_its_declared_form(well):
    result = sl.fit(sl.SDE({x: k * (a - x) * dt + s * dW}), well)
    rate, mean, noise = (f"{result[p].value:#.4g}" for p in (k, a, s))
    assert str(result).startswith(f"dx = {rate}*(-{mean.removeprefix('-')} - x)*dt + {noise[:4]}")
    assert sp.latex(result.model) in result._repr_latex_()


def test_functions_take_symbols_and_arrays(well):
    result = sl.fit(sl.SDE({x: f(x) * dt + s * dW}), well)
    assert result[f](y) == result.model.drift[0].subs(x, y)
    grid = np.linspace(-1, 1, 6).reshape(2, 3)
    np.testing.assert_allclose(result[f](grid), sp.lambdify(x, result[f](x))(grid))
    assert result[f].stderr(0.0) == pytest.approx(result.table().stderr["f[1]"])
    assert list(result.table().index) == ["s", "f[1]", "f[x]", "f[x**2]", "f[x**3]"]
    with pytest.raises(KeyError, match="has: s, f"):
        result[k]


def test_a_fit_pickles_and_can_be_fitted_further(well):
    result = pickle.loads(pickle.dumps(sl.fit(sl.SDE({x: f(x) * dt + s * dW}), well)))
    again = sl.fit(sl.SDE({x: a * result[f](x) * dt + s * dW}), well)
    assert again[a].value == pytest.approx(1)
    assert sl.fit(result.model, well).loglik == pytest.approx(result.loglik)


def test_columns_meet_states_by_name():
    data = sl.simulate(VAN_DER_POL, starts(20, 2, 2), 1, 0.01, seed=1)
    shuffled = sl.Trajectories(data.values[..., [1, 1, 0]], dt=data.dt, names=["y", "other", "x"])
    assert sl.fit(VAN_DER_POL, shuffled).loglik == pytest.approx(sl.fit(VAN_DER_POL, data).loglik)
    expected = sl.fit(VAN_DER_POL, data)
    for names in (["Y", "X"], ["y (µm)", "x (µm)"], ["Y [mm/s]", "x"]):
        swapped = sl.Trajectories(data.values[..., ::-1], dt=data.dt, names=names)
        assert str(sl.fit(VAN_DER_POL, swapped)) == str(expected)
    renamed = sl.fit(VAN_DER_POL, sl.Trajectories(data.values, dt=data.dt, names=["xpos", "speed"]))
    assert renamed.loglik == expected.loglik
    assert "The columns xpos, speed were taken as x, y, in that order." in renamed.notes
    for names in (["x", "q"], ["y_um", "x_um"], ["posY", "posX"], ["ypos", "xpos"], ["speed", "mean x"]):
        with pytest.raises(sl.DataError, match=f"states x, y, but the data have the columns {names[0]}"):
            sl.fit(VAN_DER_POL, sl.Trajectories(data.values, dt=data.dt, names=names))


@pytest.mark.parametrize(
    ("columns", "symbols"),
    [
        (["V_m (mV)", "recovery w [a.u.]"], ["V_m", "recovery_w"]),
        (["x (raw)", "x (smoothed)"], ["x (raw)", "x (smoothed)"]),
        (["log(price)", "x[0]"], ["log(price)", "x[0]"]),
    ],
)
def test_learned_formulas_leave_units_out(columns, symbols):
    values = np.random.default_rng(0).normal(size=(200, 2)).cumsum(axis=0) * [1, 10]
    result = sl.learn(sl.Trajectories(values, dt=1, names=columns), sl.Polynomial(1), sl.Polynomial(0))
    assert [state.name for state in result.model.state] == symbols
    assert result["Sigma_22"](0, 0) == pytest.approx(100, rel=0.3)
