import pickle

import numpy as np
import pytest
import sympy as sp
from systems import HESTON, HESTON_VALUES, OU, a, b, dB, dW, k, kappa, mu, rho, s, theta, v, x, xi, y

import sdelang as sl
from sdelang import dt, t


def test_heston_has_the_textbook_coefficients():
    assert HESTON.state == (x, v)
    assert HESTON.parameters == (kappa, mu, rho, theta, xi)
    assert HESTON.drift == sp.Matrix([mu * x, kappa * (theta - v)])
    assert HESTON.covariance == sp.Matrix([[v * x**2, rho * v * x * xi], [rho * v * x * xi, v * xi**2]])
    assert HESTON.bounds == {v: (0, sp.oo)}


def test_subs_makes_a_new_model():
    model = OU.subs({k: 2}).subs("s", a + 1)
    assert model == sl.SDE({x: -2 * x * dt + (a + 1) * dW})
    assert model.parameters == (a,)
    assert OU.parameters == (k, s)


def test_subs_replaces_an_unknown_and_its_derivative():
    f = sl.Unknown("f", sl.Polynomial(2))
    model = sl.SDE({x: -f(x).diff(x) * dt + f(2 * x) * dW}).subs({f: lambda u: u**2})
    assert (model.drift[0], model.covariance[0], model.unknowns) == (-2 * x, 16 * x**4, ())


def test_fewer_noises_than_states():
    model = sl.SDE({x: y * dt + a * dW, y: b * dW, v: 0})
    assert model.covariance == sp.Matrix([[a**2, a * b, 0], [a * b, b**2, 0], [0, 0, 0]])


def test_differentials_may_be_nested_in_any_linear_way():
    model = sl.SDE({x: x * (a * dt + b * (dW - dB)) + sp.Piecewise((dt, x > 0), (2 * dW, True))})
    at = {x: -1, a: 3, b: 5}
    assert (model.drift[0].subs(at), model.covariance[0].subs(at)) == (-3, (-5 + 2) ** 2 + 25)


def test_stratonovich_gains_the_ito_correction():
    assert sl.SDE({x: s * x * dW}, calculus="stratonovich").drift[0] == s**2 * x / 2
    rotation = sl.SDE({x: -y * dW, y: x * dW}, calculus="stratonovich")
    assert rotation.drift == sp.Matrix([-x / 2, -y / 2])
    dU, dV = sl.wiener("U V", covariance=[[1, rho], [rho, 1]])
    assert sl.SDE({x: y * dU, y: dV}, calculus="stratonovich").drift == sp.Matrix([rho / 2, 0])
    assert sl.SDE({x: sl.wiener("N", x**2)}, calculus="stratonovich").drift[0] == x / 2


def test_one_name_declared_twice_is_one_symbol():
    positive_x = sp.Symbol("x", positive=True)
    real_k = sp.Symbol("k", real=True)
    other_t = sp.Symbol("t", real=True)
    model = sl.SDE({x: (-k * positive_x + real_k * other_t) * dt + dW})
    assert [p.name for p in model.parameters] == ["k"]
    assert model.subs({k: 2}).drift[0] == -2 * x + 2 * t


@pytest.mark.parametrize(
    "name", ["beta", "gamma", "lambda", "N", "S", "I", "E", "x.1", "θ", "x0", "p0", "step", "a b", "exit()"]
)
def test_any_name_works_as_a_state_and_as_a_parameter(name):
    odd = sp.Symbol(name)
    reference = sl.simulate(OU.subs({k: 2, s: 1}), 1.0, 20, 0.01, seed=1)
    for state, rate in ((odd, k), (x, odd)):
        model = sl.SDE({state: -rate * state * dt + s * dW})
        data = sl.simulate(model.subs({rate: 2, s: 1}), 1.0, 20, 0.01, seed=1)
        np.testing.assert_allclose(data.values, reference.values, atol=1e-12)
        result = sl.fit(model, data)
        assert result[rate].value == pytest.approx(sl.fit(OU, reference)[k].value)
        assert name in str(result)


def test_models_pickle():
    model = HESTON.subs(HESTON_VALUES)
    assert pickle.loads(pickle.dumps(model)) == model
    assert pickle.loads(pickle.dumps(dW)) == dW


f = sl.Unknown("f", sl.Polynomial(1))
BAD = [
    (lambda: sl.SDE({x: -x * dt + a * x + dW}), r"a\*x in the equation for x has neither dt nor"),
    (lambda: sl.SDE({x: x * (dt + 1)}), "neither dt nor"),
    (lambda: sl.SDE({x: dt * dW}), r"dW\*dt.*not linear"),
    (lambda: sl.SDE({x: dW**2}), "not linear"),
    (lambda: sl.SDE({x: sp.sqrt(dt) * dW}), "already includes sqrt"),
    (lambda: sl.SDE({x: sp.sin(dW)}), "not linear"),
    (lambda: sl.SDE({x: sp.Symbol("dZ")}), "sl.wiener"),
    (lambda: sl.SDE({x: "-x*dt"}), "sympy expression"),
    (lambda: sl.SDE({t: dt}), "cannot be a state"),
    (lambda: sl.SDE({x: dt, sp.Symbol("x", real=True): dt}), "two equations for x"),
    (lambda: sl.SDE({x: sp.Function("h")(x) * dt}), "sl.Unknown"),
    (lambda: sl.SDE({x: sp.I * x * dt}), "not real"),
    (lambda: sl.SDE({x: dW}, bounds={y: (0, 1)}), "not among the states"),
    (lambda: sl.SDE({x: dW}, bounds={x: (1, 0)}), "low < high"),
    (lambda: sl.SDE({x: dW}, calculus="other"), "stratonovich"),
    (lambda: sl.SDE({x: f(x) * dt + f(x, t) * dW}), "1 and with 2|2 and with 1"),
    (lambda: sl.SDE({x: (f(x) + sl.Unknown("f", sl.Polynomial(2))(x)) * dt}), "two different things"),
    (lambda: sl.wiener("A B", [[1, 2], [2, 1]]), "positive semidefinite"),
    (lambda: sl.wiener("A B", [[1, 0.5], [0, 1]]), "symmetric"),
    (lambda: sl.wiener("A B", [[1]]), "2 × 2"),
    (lambda: HESTON.subs({rho: 1.5}), "positive semidefinite"),
    (lambda: OU.subs({a: 1}), "without a value are: k, s"),
    (lambda: OU.subs({k: float("nan")}), "finite"),
    (lambda: sl.SDE({x: x * f * dt}), r"as in f\(x\)"),
    (lambda: sl.Polynomial(-1), "whole number"),
    (lambda: sl.Span(x, [a * x]), "uses a"),
    (lambda: sl.Unknown("h", sl.Span([x, y], [x]))(x), "2 variable"),
    (lambda: sl.Covariance("S", sl.Polynomial(0), 2, "banded"), "structure"),
]


@pytest.mark.parametrize(("declare", "message"), BAD)
def test_bad_declarations_are_refused_by_name(declare, message):
    with pytest.raises(sl.ModelError, match=message):
        declare()
