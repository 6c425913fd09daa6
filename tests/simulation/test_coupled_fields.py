"""Coupled fields, open edges and every kind of noise, against closed forms and independent solvers."""

import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from scipy.integrate import solve_ivp

import sdelang as sl
from sdelang import dt, t
from sdelang.codegen.fields import fast
from sdelang.codegen.fields.dynamics import dynamics_of
from sdelang.codegen.fields.grid import Waves
from sdelang.derive.fields.quadrature import midpoints
from sdelang.language.axes import Axis

x, y, a, s = sp.symbols("x y a s")
dW, dV = sl.wiener("W V")


def ring(name, length=2 * sp.pi):
    return sl.Field(name, {x: (0, length)}, boundary="periodic")


@pytest.mark.parametrize(
    "boundary", ["periodic", "dirichlet", "neumann", "dirichlet-neumann", "neumann-dirichlet"]
)
@pytest.mark.parametrize("count", [12, 13])
def test_fast_transforms_are_the_matrices(boundary, count):
    axis, random = Axis(x, sp.Integer(1), sp.Integer(4), boundary), np.random.default_rng(0)
    for order, is_test in np.ndindex(5, 2):
        waves = Waves(axis, count, order, midpoints(axis, 30, fast=True), bool(is_test))
        transform, matrix = fast.transform_for(waves, fewest=0), waves.matrix()
        rows, lines, values = (
            random.normal(size=(3, len(matrix))),
            np.zeros((3, transform.width)),
            np.empty((3, 30)),
        )
        if is_test:
            transform(rows, lines)
            values = lines[:, transform.slots] * transform.factors
        else:
            lines[:, transform.slots] = rows * transform.factors
            transform(lines, values)
        assert not hasattr(transform, "_matrix")
        np.testing.assert_allclose(values, rows @ matrix, atol=1e-8)


@pytest.mark.parametrize("modes", [(501,), (130, 100), 12_000, (20, 97, 22), (97, 9, 98)])
def test_passes_give_what_matrices_give(modes):
    dim = 2 if isinstance(modes, int) else len(modes)
    domain = dict(zip(sp.symbols("x y z"), [(0, 9), (0, 7), (0, 8)][:dim], strict=False))
    kinds = dict(zip(domain, ["periodic", "neumann", "periodic"], strict=False))
    u, v = (sl.Field(name, domain, kinds) for name in "uv")
    model = sl.SPDE({u: (u * v + u * v.diff(x)) * dt, v: sp.Derivative(u**2, x) * dt}, modes)
    state = np.random.default_rng(0).normal(size=(2, 2 * model.modes)) / 30
    rest = dynamics_of(model, (0, 0)).parts.rest
    np.testing.assert_allclose(rest(state, 0.0), rest.by_matrices(state, 0.0), atol=1e-10)


def test_a_damped_wave_has_its_closed_form_variances():
    u, v = (sl.Field(name, {x: (0, sp.pi)}) for name in "uv")
    model = sl.SPDE({u: v * dt, v: (4 * u.diff(x, 2) - 0.5 * v) * dt + 0.3 * dW}, modes=6)
    for start in ("stationary", 0):
        last = sl.simulate(model, start, 40, 5.0, 6000, seed=0).values[:, -1]
        np.testing.assert_allclose(
            last.var(axis=0), np.r_[0.09 / (4 * np.arange(1, 7) ** 2), [0.09] * 6], rtol=0.07
        )


def test_advection_and_coupling_follow_the_matrix_exponential():
    u, v = (sl.Field(name, {x: (0, 5), y: (0, 4)}, "periodic") for name in "uv")
    drift = {
        u: sl.laplacian(u) + u.diff(x) - v.diff(y) + sp.sin(2 * sp.pi * x / 5),
        v: u.diff(x, y) - v + u.diff(y, 3),
    }
    model = sl.SPDE({field: f * dt for field, f in drift.items()}, modes=(4, 5))
    start, matrices = np.random.default_rng(0).normal(size=40), sl.galerkin(model)
    whole = np.block([[matrices.operator, matrices.source[:, None]], [np.zeros(41)]])
    expected = (scipy.linalg.expm(0.3 * whole) @ np.r_[start, 1])[:-1]
    np.testing.assert_allclose(sl.simulate(model, start, 0.3, 0.3).values[0, -1], expected, atol=1e-10)
    np.testing.assert_allclose(matrices[v, v], -np.eye(20), atol=1e-12)


def test_a_shared_noise_has_its_correlation():
    u, v = ring("u"), ring("v")
    model = sl.SPDE({u: -u * dt + dW, v: -2 * v * dt + 3 * dW + 4 * dV}, modes=3)
    last = sl.simulate(model, "stationary", 1, 1, 8000, seed=1).values[:, -1]
    np.testing.assert_allclose(np.cov(last[:, 1], last[:, 4]), [[0.5, 1], [1, 6.25]], rtol=0.07)
    np.testing.assert_allclose(
        sl.evaluate(model, np.zeros(6)).covariance[0, 1], [0, 1, 0, 0, 3, 0], atol=1e-12
    )


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_dean_kawasaki_keeps_its_mass_and_has_poisson_fluctuations(boundary):
    u = sl.Field("u", {x: (0, 6), y: (0, 6)}, boundary)
    model = sl.SPDE({u: sl.laplacian(u) * dt + sl.conserved(sp.sqrt(2 * u) * dW)}, modes=(6, 5))
    modes = sl.simulate(model, 400, 20, 0.25, 400, seed=0).values[:, 40::8]
    np.testing.assert_allclose(modes[..., 0], 400 * 6)
    np.testing.assert_allclose(modes[..., 1:].var(axis=(0, 1)), 400, rtol=0.15)


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic", "neumann", ("dirichlet", "neumann")])
def test_a_conserved_noise_that_varies_has_the_covariance_of_its_integral(boundary):
    u, grid = sl.Field("u", {x: (0, 1)}, boundary), (np.arange(2000) + 0.5) / 2000
    model = sl.SPDE({u: sl.conserved((2 + sp.cos(2 * sp.pi * x)) * dW)}, modes=21)
    slopes = np.array(
        [sp.lambdify(x, h.diff(x))(grid) + 0 * grid for h in sl.galerkin(model).eigenfunctions[:5]]
    )
    expected = slopes * (2 + np.cos(2 * np.pi * grid)) ** 2 @ slopes.T / 2000
    np.testing.assert_allclose(sl.evaluate(model, np.zeros(21)).covariance[0, :5, :5], expected, atol=1e-6)


def test_multiplicative_noise_has_the_covariance_of_its_integral():
    u = ring("u")
    model = sl.SPDE({u: u * dW}, modes=5)
    state, grid = np.array([2.0, 0.5, -0.3, 0, 0]), np.arange(64) * np.pi / 32
    functions = np.array([sp.lambdify(x, h)(grid) + 0 * grid for h in sl.galerkin(model).eigenfunctions])
    loading = functions * (state @ functions) @ functions.T * np.pi / 32
    np.testing.assert_allclose(sl.evaluate(model, state).covariance[0], loading @ loading.T, atol=1e-12)


def test_a_front_with_root_noise_stays_finite():
    u = sl.Field("u", {x: (0, 60)}, "neumann")
    model = sl.SPDE({u: (u.diff(x, 2) + u * (1 - u)) * dt + 0.1 * sp.sqrt(u) * dW}, modes=96)
    data = sl.simulate(model, sp.exp(-(x**2) / 8), 45, 0.05, 3, seed=0, save_every="last")
    assert sl.reconstruct(model, data, np.linspace(0, 40)).mean() == pytest.approx(1, abs=0.05)


def test_a_spectrum_takes_parameters():
    u = ring("u")
    model = sl.SPDE({u: -u * dt + dW}, modes=5, spectrum=lambda eigenvalue: sp.exp(-a * eigenvalue))
    assert model.parameters == (a,)
    known = model.subs({a: 0.2})
    np.testing.assert_allclose(known.spectrum, np.exp(-0.2 * np.array([0, 1, 1, 4, 4])))
    last = sl.simulate(known, 0, 10, 10, 8000, seed=0).values[:, -1]
    np.testing.assert_allclose(last.var(axis=0), known.spectrum**2 / 2, rtol=0.06)


@pytest.mark.parametrize(
    "boundary", [("dirichlet", "neumann"), ("neumann", "dirichlet"), "neumann", "dirichlet"]
)
def test_edges_that_vary_give_the_damped_wave_of_soil(boundary):
    exact = sp.exp(-x) * sp.sin(2 * t - x)
    kinds = boundary if isinstance(boundary, tuple) else (boundary,) * 2
    edges = [
        exact.diff(x, int(kind == "neumann")).subs(x, end) for kind, end in zip(kinds, (0, 2), strict=True)
    ]
    u, grid = sl.Field("u", {x: (0, 2)}, boundary, edges=edges), np.linspace(0, 2, 41)
    model = sl.SPDE({u: u.diff(x, 2) * dt}, modes=24)
    data = sl.simulate(model, exact.subs(t, 0.5), 2.5, 0.01, t_start=0.5, save_every=100)
    values = sl.reconstruct(model, data, grid)[0]
    np.testing.assert_allclose(values, sp.lambdify((t, x), exact)(data.times[:, None], grid), atol=5e-4)
    np.testing.assert_allclose(
        sl.project(model, values, grid, times=data.times).values, data.values, atol=1e-9
    )


def test_a_plate_with_one_hot_side():
    u = sl.Field("u", {x: (0, 1), y: (0, 1)}, edges={x: (a, 0)})
    model = sl.SPDE({u: sl.laplacian(u) * dt}, modes=(40, 40)).subs({a: 8})
    middle = sl.reconstruct(model, sl.simulate(model, 0, 2, 1.0, save_every="last"), [[0.5], [0.5]])
    # Four such plates add up to a uniform one.
    assert middle.item() == pytest.approx(2, rel=0.015)


def test_the_default_for_coupled_fields_is_of_second_order():
    u, v = ring("u"), ring("v")
    model = sl.SPDE(
        {u: (u.diff(x, 2) + u - u**3 - v) * dt, v: (2 + sp.sin(x)) * v.diff(x, 2) * dt + u * v * dt}, 9
    )
    start = sl.simulate(model, {"u": sp.sin(x), v: sp.cos(x)}, 1, 1).values[0, 0]
    exact = solve_ivp(
        lambda _, z: sl.evaluate(model, z).drift[0], (0, 1), start, "LSODA", rtol=1e-10, atol=1e-12
    ).y[:, -1]
    errors = [abs(sl.simulate(model, start, 1, step).values[0, -1] - exact).max() for step in (0.02, 0.01)]
    assert errors[0] / errors[1] == pytest.approx(4, abs=0.5)


def test_a_varying_diffusivity_needs_no_matrix():
    u = sl.Field("u", {x: (0, 1), y: (0, 1)}, "neumann")
    drift = sum(sp.Derivative((1 + x * y) * u.diff(z), z) for z in (x, y))
    runs = [
        sl.simulate(sl.SPDE({u: drift * dt}, modes), sp.cos(sp.pi * x), 0.05, 0.001, method=method).values[
            0, -1, :6
        ]
        for modes, method in (((20, 20), "exponential"), ((80, 80), "etdrk2"))
    ]
    np.testing.assert_allclose(*runs, atol=2e-4)


@pytest.mark.parametrize(("side", "dense"), [(65, True), (127, True), (128, False)])
def test_the_sizes_that_earlier_releases_ran_keep_the_full_matrix_and_so_their_paths(side, dense):
    u = sl.Field("u", {x: (0, 1), y: (0, 1)})
    model = sl.SPDE({u: (u.diff(x, 2) + u.diff(y, 2) + u.diff(x)) * dt + dW}, (side, side))
    assert dynamics_of(model, (0.0, 1.0)).is_dense == dense


def everything():
    u = sl.Field("u", {x: (0, 2)}, ("dirichlet", "neumann"), edges=(1 + sp.sin(t) / 4, 0))
    v = sl.Field("v", {x: (0, 2)}, "neumann")
    equations = {
        u: (a * u.diff(x, 2) - u * v) * dt + s * sp.sqrt(u) * dW,
        v: (v.diff(x, 2) + u - v) * dt + sl.conserved(s * dV) + s * dW,
    }
    return sl.SPDE(equations, modes=5, spectrum=lambda eigenvalue: 1 / (1 + a * eigenvalue))


def additive():
    u, v = ring("u"), ring("v")
    return sl.SPDE(
        {u: (a * u.diff(x, 2) + v.diff(x) - u**3) * dt + s * dW, v: (u - v) * dt + s * dW}, modes=5
    )


@pytest.mark.parametrize("make", [everything, additive])
@pytest.mark.parametrize("backend", ["numpy", "numba", "torch"])
def test_exports_take_the_same_steps(make, backend):
    if backend == "torch":
        pytest.importorskip("torch")
    model, noise = make().subs({a: 0.7, s: 0.1}), np.random.default_rng(0).normal(0, 0.1, (2, 10, 10))
    exec(sl.export(model, backend), module := {})
    ours = sl.simulate(model, 1, 0.1, 0.01, noise=noise).values
    np.testing.assert_allclose(module["simulate"](ours[0, 0], 0.1, 0.01, noise=noise), ours, atol=1e-8)
    loading, known = np.asarray(module["diffusion"](ours[0, 3], 0.3)), sl.evaluate(model, ours[0, 3], 0.3)
    np.testing.assert_allclose(loading @ loading.T, known.covariance[0], atol=1e-12)
    np.testing.assert_allclose(module["drift"](ours[0, 3], 0.3), known.drift[0], atol=1e-10)


@pytest.mark.parametrize("make", [everything, additive])
def test_torch_has_the_same_paths_and_true_gradients(make):
    torch = pytest.importorskip("torch")

    def last(first, second, backend="numba"):
        return sl.simulate(make().subs({a: first, s: second}), 1, 0.2, 0.02, seed=3, backend=backend).values[
            0, -1
        ]

    values = torch.tensor([0.7, 0.1], dtype=torch.float64, requires_grad=True)
    found = last(*values, "torch")
    np.testing.assert_allclose(found.detach(), last(0.7, 0.1), atol=1e-8)
    found.square().sum().backward()
    slopes = [
        np.sum(last(*own + step) ** 2 - last(*own - step) ** 2) / 2e-4
        for own in [np.array([0.7, 0.1])]
        for step in 1e-4 * np.eye(2)
    ]
    np.testing.assert_allclose(values.grad, slopes, rtol=1e-3)
    module, state = sl.to_torch(model := make().subs({a: 0.7, s: 0.1})), found.detach()[None]
    known, loading = sl.evaluate(model, state.numpy(), 0.3), module.g(0.3, state).detach()[0]
    np.testing.assert_allclose(module.f(0.3, state).detach(), known.drift, atol=1e-9)
    np.testing.assert_allclose(loading @ loading.T, known.covariance[0], atol=1e-12)


def test_such_models_print_save_and_show_their_terms(tmp_path):
    model = everything()
    assert "conserved(s*dV)" in str(model) and "u = sin(t)/4 + 1 at x = 0" in str(model)
    sl.save(model, tmp_path / "model.json")
    assert sl.load(tmp_path / "model.json") == model
    assert "<s**2, |grad h_k|**2>" in str(sl.loss(model))
    matrices = sl.galerkin(model)
    np.testing.assert_allclose(np.diag(matrices[a])[:5], -(((np.arange(5) + 0.5) * np.pi / 2) ** 2))


def test_an_ill_posed_system_is_named():
    u, v = ring("u"), ring("v")
    with pytest.warns(sl.SdelangWarning, match="ill-posed"):
        sl.simulate(sl.SPDE({u: v * dt, v: -u.diff(x, 2) * dt}, modes=5), 0, 1, 1)
