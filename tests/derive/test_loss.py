import numpy as np
import pytest
import sympy as sp
from systems import HESTON, HESTON_VALUES, OU, dW, increments, k, s, v, x

import sdelang as sl
from sdelang import dt


def test_ornstein_uhlenbeck_terms():
    terms = sl.loss(OU)
    (change,), step = terms.increments, terms.step
    expected = (change + k * x * step) ** 2 / (2 * s**2 * step) + sp.log(2 * sp.pi * s**2 * step) / 2
    assert sp.simplify(terms.value - expected) == 0
    assert sp.simplify(terms.score - sp.Matrix([expected.diff(k), expected.diff(s)])).is_zero_matrix
    assert sp.simplify(terms.information) == sp.diag(x**2 * step / s**2, 2 / s**2)
    assert "information[k, k]" in str(terms)


def test_unknowns_and_noiseless_states():
    f = sl.Unknown("f", sl.Polynomial(1))
    terms = sl.loss(sl.SDE({x: v * dt, v: f(x) * dt + 2 * dW}))
    assert terms.variables == (f(x),)
    assert not terms.value.has(terms.increments[0])
    assert sp.expand(terms.score[0] - (f(x) * terms.step - terms.increments[1]) / 4) == 0


def test_the_fit_sums_these_same_terms():
    data = sl.simulate(HESTON.subs(HESTON_VALUES), [1, 0.2], 0.1, 0.001, 20, seed=0)
    result, terms = sl.fit(HESTON, data), sl.loss(HESTON)
    at = {p: result[p].value for p in HESTON.parameters} | {terms.step: data.dt}
    columns = np.hstack(increments(data)).T

    def total(expression):
        return np.sum(sp.lambdify([x, v, *terms.increments], expression.subs(at))(*columns) + 0 * columns[0])

    assert -total(terms.value) == pytest.approx(result.loglik)
    covariance = np.linalg.inv(np.vectorize(total)(np.array(terms.information)))
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), result.table().stderr, rtol=1e-4)
    assert abs(covariance @ [total(entry) for entry in terms.score] / result.table().stderr).max() < 1e-4
