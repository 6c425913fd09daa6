import pickle

import numpy as np
import pytest
import sympy as sp
from systems import dW, heat, k, s, u, x, y

import sdelang as sl
from sdelang import dt

theta = sl.Unknown("theta", sl.Fourier(2))


def test_an_spde_prints_as_it_was_written():
    model = heat(k * x, 12, s, more=-u * u.diff(x))
    assert model.parameters == (k, s)
    assert str(model).split("\n") == [
        "du = (k*x*laplacian(u) - u*u.diff(x))*dt + s*dW",
        "x from 0 to 2*pi, dirichlet",
        "12 modes",
    ]
    assert r"\Delta {u}" in sp.latex(model)
    assert pickle.loads(pickle.dumps(model)) == model != heat(k * x, 13, s, more=-u * u.diff(x))


def test_the_divergence_form_survives_the_product_rule():
    written = sl.SPDE({u: sp.Derivative(theta(x) * u.diff(x), x) * dt + dW}, 8)
    assert sl.SPDE({u: (theta(x) * u.diff(x)).diff(x) * dt + dW}, 8) == written
    assert "Derivative(u.diff(x)*theta(x), x)" in str(written)


def test_modes_rise_in_eigenvalue():
    plate = sl.Field("w", {x: (0, 1), y: (0, 2)}, boundary={x: "periodic", y: "neumann"})
    every = sorted((2 * ((i + 1) // 2)) ** 2 + (j / 2) ** 2 for i in range(30) for j in range(60))
    np.testing.assert_allclose(
        sl.galerkin(heat(1, 40, field=plate)).eigenvalues, np.pi**2 * np.array(every[:40])
    )
    assert heat(1, (3, 4), field=plate).modes == 12
    for spectrum in (lambda e: np.exp(-e), lambda e: sp.exp(-e), np.exp([-0.25, -1])):
        np.testing.assert_allclose(heat(1, 2, spectrum=spectrum).spectrum, np.exp([-0.25, -1]))


def test_the_loss_is_that_of_one_mode():
    assert "(-Δt*<k*u.diff(x, 2), h_k> + Δu_k)**2/(2*q_k**2*s**2*Δt)" in str(sl.loss(heat(k, 5, s)))


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: sl.SPDE({u: x * sl.conserved(dW)}), "belongs inside sl.conserved"),
        (lambda: sl.conserved(u * dt), "conserved takes a noise"),
        (lambda: sl.SPDE({u: dW, sl.Field("v", {x: (0, 7)}): dW}), "different domains"),
        (lambda: sl.Field("u", {x: (0, 1)}, "periodic", edges=(1, 0)), "has no edges"),
        (lambda: sl.Field("u", {x: (0, 1)}, ("periodic", "neumann")), "pair of the first two"),
        (
            lambda: sl.SPDE({sl.Field("u", {x: (0, 1)}, edges=(sp.Heaviside(sl.t - 1), 0)): dW}),
            "jumps in time",
        ),
        (lambda: heat(1, 8, more=sl.Field("w", {x: (0, 1)})), "The term w is not one of"),
        (lambda: heat(1, 8, more=u.subs(x, x - 1)), "at the same point"),
        (lambda: heat(1, 8, more=sp.Integral(u, (x, 0, 1))), "Integral"),
        (lambda: heat(1, 8, more=sp.Derivative(u, sl.t)), "is not supported"),
        (lambda: sl.simulate(heat(1, None), 0, 1, 1), "has no modes"),
        (lambda: heat(1, (4, 4)), "one count for each"),
        (lambda: heat(1, 10**12), "modes are too many"),
        (lambda: sl.galerkin(heat(1 + x, 10**6)), "1,000,000 modes are too many"),
        (lambda: heat(1, 3, spectrum=[1, 2]), "3 numbers"),
        (
            lambda: heat(1, 3, field=sl.Field("u", {x: (0, 1)}, "neumann"), spectrum=lambda e: 1 / e),
            "inf for mode 0",
        ),
        (lambda: sl.SPDE({x: dW}, 3), "sl.Field"),
        (lambda: sl.SDE({u: dW}), "sl.SPDE"),
        (lambda: sl.SDE({y: u * dt}), "sl.SPDE"),
        (lambda: sl.Field("u", {x: (1, 0)}), "low < high"),
        (lambda: sl.Field("u", {x: (0, 1)}, boundary="robin"), "must be one of"),
        (lambda: sl.laplacian(x), "needs a field"),
        (lambda: sl.galerkin(heat(sp.exp(theta(x)), 5)), "not linear in theta"),
    ],
)
def test_mistakes_are_named(declare, message):
    with pytest.raises(sl.ModelError, match=message):
        declare()
