"""The SPDE solver against theory and py-pde, and fits beyond the paper's. Errors are medians of 5 seeds."""

import numpy as np
import sympy as sp

import sdelang as sl
from cases import STEP, dW, relative, s, x, y
from sdelang import dt
from table import Row

u, k = sl.Field("u", {x: (0, 2 * sp.pi)}), sp.Symbol("k")


def heat(diffusivity, modes, noise=0.2, field=u, more=0, **options):
    return sl.SPDE({field: (diffusivity * sl.laplacian(field) + more) * dt + noise * dW}, modes, **options)


def stationary_variances():
    model = heat(0.1, 200, spectrum=lambda eigenvalue: (1 + eigenvalue) ** -0.25)
    expected = 0.04 * model.spectrum**2 / (2 * 0.1 * sl.galerkin(model).eigenvalues)
    for step in (0.1, 10):
        values = sl.simulate(model, 0, 200, step, 2000, seed=0, save_every="last").values[:, 0]
        ratios = values.var(axis=0) / expected
        title = (
            f"Mean of the modes' variances over σ²q²/(2θλ), at {step / 0.002:,.0f} times Euler's largest step"
        )
        yield Row(title, ratios.mean(), 0.99, 1.01)


def against_py_pde():
    import pde

    cases = {
        "θ(x)Δu, Dirichlet": ("dirichlet", {"value": 0}, "(0.1 + 0.05*sin(x))*laplace(u)", "sin(x/2)**3"),
        "advection and a source, periodic": (
            "periodic",
            "periodic",
            "0.1*laplace(u) - cos(x)*d_dx(u) + sin(2*x)",
            "exp(sin(x))",
        ),
        "Allen–Cahn, Neumann": (
            "neumann",
            {"derivative": 0},
            "0.1*laplace(u) + u - u**3",
            "0.5*cos(x/2) + 0.2*cos(2*x)",
        ),
        "Burgers, periodic": ("periodic", "periodic", "0.1*laplace(u) - u*d_dx(u)", "sin(x)"),
    }
    # Each case has a grid of its own, since py-pde reuses an operator on an equal grid whatever its boundary.
    for cells, (name, (boundary, condition, drift, start)) in enumerate(cases.items(), 512):
        grid = pde.CartesianGrid([[0, 2 * np.pi]], cells, periodic=boundary == "periodic")
        state = pde.ScalarField.from_expression(grid, start)
        theirs = (
            pde.PDE({"u": drift}, bc=condition).solve(state, 1, dt=2e-5, tracker=None, adaptive=False).data
        )
        w = sl.Field("u", {x: (0, 2 * sp.pi)}, boundary)
        model = sl.SPDE(
            {w: sp.sympify(drift, {"u": w, "laplace": sl.laplacian, "d_dx": lambda e: e.diff(x)}) * dt}, 129
        )
        data = sl.simulate(model, sp.sympify(start), 1, 1e-4, save_every="last")
        ours = sl.reconstruct(model, data, grid.axes_coords[0])[0, 0]
        yield Row(f"Difference from py-pde: {name}", relative(ours, theirs), high=1e-3)


def two_dimensions():
    """Simulated with more modes than are fitted, and seen on a grid of 32 × 32."""
    w, f = sl.Field("w", {x: (0, 1), y: (0, 1)}), sl.Unknown("f", sl.BSpline())
    truth = 0.01 * (1 + 0.5 * sp.sin(2 * sp.pi * x) * sp.cos(sp.pi * y))
    grid = [(np.arange(32) + 0.5) / 32] * 2
    fine, model, errors = heat(truth, (20, 20), field=w), heat(f(x, y), (14, 14), s, w), []
    for seed in range(5):
        values = sl.reconstruct(fine, sl.simulate(fine, 0, 20, STEP, seed=seed), grid)
        result, mesh = sl.fit(model, sl.project(model, values, grid, STEP)), np.meshgrid(*grid)
        errors.append(relative(result[f](*mesh), sp.lambdify([x, y], truth)(*mesh)))
    yield Row("θ(x, y) from a grid", np.median(errors), high=0.1)


def allen_cahn():
    w, f, errors = sl.Field("w", {x: (0, 20)}, "periodic"), sl.Unknown("f", sl.Polynomial(3)), []
    for seed in range(5):
        data = sl.simulate(heat(0.2, 65, 0.4, w, w - w**3), 0, 100, 0.002, seed=seed)
        errors.append(abs(sl.fit(heat(k, 65, s, w, f(w)), data).table().value[["f[w]", "f[w**3]"]] - [1, -1]))
    for term, error in zip(("u", "u³"), np.median(errors, axis=0), strict=True):
        yield Row(f"Allen–Cahn, coefficient of {term}", error, high=0.1)


def rows():
    for part in (stationary_variances, two_dimensions, allen_cahn, against_py_pde):
        yield from part()
