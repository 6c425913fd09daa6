import numpy as np
import pytest
import sympy as sp
from continuous import fine_steps
from scipy import integrate, special, stats
from systems import OU, dB, dW, k, s, v, x, y

import sdelang as sl
from sdelang import dt

z, dZ = sp.Symbol("z"), sl.wiener("Z")
WELL_MASS = integrate.quad(lambda u: np.exp(u**2 - u**4 / 2), -9, 9)[0]


def well_density(u):
    return np.exp(u**2 - u**4 / 2) / WELL_MASS


def plane(reach=1.5):
    return np.random.default_rng(0).uniform(-reach, reach, (30, 2))


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (sl.SDE({x: 2 * (1 - x) * dt + dW}), stats.norm(1, 0.5).pdf),
        (
            sl.SDE({x: (1 - x) * dt + sp.sqrt(x / 2) * dW}, bounds={x: (0, sp.oo)}),
            stats.gamma(4, scale=0.25).pdf,
        ),
        (sl.SDE({x: (x - x**3) * dt + dW}), well_density),
        (sl.SDE({x: -x * dt + sp.sqrt(1 + x**2) * dW}), stats.t(3, scale=3**-0.5).pdf),
        (sl.SDE({x: (1.5 - 2 * x) * dt + sp.sqrt(x * (2 - x) / 2) * dW}), stats.beta(3, 5, scale=2).pdf),
        (sl.SDE({x: -dt + dW}, bounds={x: (0, sp.oo)}, walls="reflect"), stats.expon(scale=0.5).pdf),
    ],
    ids=["Ornstein–Uhlenbeck", "CIR", "double well", "Pearson", "Jacobi", "floor"],
)
def test_one_state_against_closed_forms(model, exact):
    law, points = sl.stationary(model), np.linspace(0.1, 1.9, 7)
    np.testing.assert_allclose(law.density(points), exact(points), rtol=1e-4)
    np.testing.assert_allclose(sp.lambdify(x, law.formula)(points), exact(points), rtol=1e-4)
    np.testing.assert_allclose(law.potential(points), -np.log(exact(points)), atol=1e-4)


def test_quadrature_where_there_is_no_formula():
    law = sl.stationary(sl.SDE({x: -x * sp.exp(sp.cos(x)) * dt + dW}))
    barrier = integrate.quad(lambda u: 2 * u * np.exp(np.cos(u)), 0, 1)[0]
    assert (law.formula, law.method) == (None, "quadrature")
    assert law.potential(1) - law.potential(0) == pytest.approx(barrier)


def test_a_linear_system_with_inertia():
    law = sl.stationary(sl.SDE({x: v * dt, v: (4 - 4 * x - v) * dt + dW}))
    exact = stats.multivariate_normal([1, 0], np.diag([1 / 8, 1 / 2])).pdf(plane())
    np.testing.assert_allclose(law.density(plane()), exact)
    np.testing.assert_allclose(sp.lambdify([x, v], law.formula)(*plane().T), exact)


def test_a_gradient_system_and_its_fixed_points():
    law = sl.stationary(sl.SDE({x: (x - x**3 + y - x) * dt + dW, y: (x - y) * dt + dB}))
    exact = well_density(plane()[:, 0]) * stats.norm(0, 0.5**0.5).pdf(plane() @ [1, -1])
    np.testing.assert_allclose(law.density(plane()), exact, rtol=1e-3)
    np.testing.assert_allclose(sp.lambdify([x, y], law.formula)(*plane().T), exact, rtol=1e-3)
    np.testing.assert_allclose(law.fixed_points[["x", "y"]], [[-1, -1], [0, 0], [1, 1]], atol=1e-8)
    assert list(law.fixed_points.stability) == ["stable", "saddle", "stable"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equations", "exact"),
    [
        (
            {x: (x - 2 * y - x * (x**2 + y**2)) * dt + dW, y: (2 * x + y - y * (x**2 + y**2)) * dt + dB},
            lambda a, b: (
                np.exp(-((a**2 + b**2 - 1) ** 2) / 2) / (np.pi * (2 * np.pi) ** 0.5 * special.ndtr(1))
            ),
        ),
        (
            {x: v * dt, v: (x - x**3 - v - 1e-6 * v**3) * dt + dW},
            lambda a, b: well_density(a) * stats.norm(0, 0.5**0.5).pdf(b),
        ),
    ],
    ids=["a limit cycle", "Duffing"],
)
def test_the_fokker_planck_equation(equations, exact):
    law = sl.stationary(sl.SDE(equations))
    assert (law.formula, law.method) == (None, "Fokker–Planck")
    np.testing.assert_allclose(law.density(plane()), exact(*plane().T), rtol=0.02, atol=3e-4)


@pytest.mark.slow
def test_a_ring_with_a_tilt_and_without():
    def ring(tilt):
        return sl.stationary(
            sl.SDE({x: (tilt - sp.sin(x)) * dt + dW}, bounds={x: (0, 2 * sp.pi)}, walls="periodic")
        )

    angles = np.linspace(0, 2 * np.pi, 50, endpoint=False)
    np.testing.assert_allclose(ring(0).density(angles), stats.vonmises(2).pdf(angles), rtol=1e-3)
    exact = [
        integrate.quad(lambda u, a=a: np.exp(2 * (np.cos(a) - np.cos(a + u)) - u), 0, 2 * np.pi)[0]
        for a in angles
    ]
    np.testing.assert_allclose(
        ring(0.5).density(angles), np.divide(exact, 2 * np.pi * np.mean(exact)), rtol=1e-3
    )


@pytest.mark.slow
def test_beyond_two_states_and_with_jumps():
    wells = sl.stationary(sl.SDE({x: (x - x**3) * dt + dW, y: (y - y**3) * dt + dB, z: (z - z**3) * dt + dZ}))
    assert wells.density([1, 0, -1]) == pytest.approx(well_density(np.array([1, 0, -1])).prod(), rel=0.02)
    assert wells.fixed_points.stability.value_counts().to_dict() == {"saddle": 18, "stable": 8, "unstable": 1}
    shots, points = sl.stationary(sl.SDE({x: -x * dt + sl.jumps("J", 3, mean=1)})), np.linspace(-1, 12, 300)
    density = shots.density(points) * (points[1] - points[0])
    assert shots.method == "simulation"
    assert (density @ points, density @ (points - 3) ** 2) == pytest.approx((3, 1.5), rel=0.05)


@pytest.mark.parametrize(
    "model",
    [
        sl.SDE({x: dW}),
        sl.SDE({x: x * dt + x * dW}),
        sl.SDE({x: x**3 * dt + dW}),
        sl.SDE({x: -x * dt + dW}, bounds={x: (-1, 1)}, walls="absorb"),
        sl.SDE({x: -(x**3) * dt + dW, y: x * dt + dB}),
        sl.SDE({x: x**3 * dt + dW, y: -y * dt + dB}),
    ],
    ids=["walk", "growth", "explosion", "wall", "one free state", "explosion in the plane"],
)
def test_it_says_when_there_is_none(model):
    with pytest.raises(sl.ModelError, match="no stationary"):
        sl.stationary(model)


def test_the_errors_of_a_fit_carry_over():
    data = sl.Trajectories(
        fine_steps(lambda u: (-u,), lambda u: (1,), np.zeros((20, 1)), 0.02, 500, 0, 2), dt=0.02
    )
    result = sl.fit(OU, data)
    peak = result.derived(sp.sqrt(k / sp.pi) / s)
    assert (sl.stationary(result).density(0), sl.stationary(result).stderr(0)) == pytest.approx(
        (peak.value, peak.stderr), rel=0.01
    )


def test_the_growth_rate_of_a_fit_at_the_origin():
    rotor = sl.SDE({x: (-x - 2 * y) * dt + dW, y: (2 * x - y) * dt + dB})
    result = sl.learn(sl.simulate(rotor, 0, 200, 0.01, 5, seed=0))
    exact = np.linalg.eigvals(np.array(result.model.drift.jacobian([x, y]), dtype=float)).real.max()
    assert list(sl.stationary(result).fixed_points["growth rate"]) == pytest.approx([exact], rel=1e-5)
