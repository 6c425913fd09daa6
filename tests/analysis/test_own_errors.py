"""Numerical methods that must check their own error, against closed forms and fine steps."""

import numpy as np
import pytest
import sympy as sp
from scipy import integrate, special
from systems import a, dB, dW, k, s, x, y

import sdelang as sl
from sdelang import dt, t

z, v, dZ = *sp.symbols("z v"), sl.wiener("Z")
PULSE = sp.Piecewise((1, sp.Mod(t, 1) < 0.02), (0, True))


def radial_time(dim, start, radius):
    """Return the mean time for dx = −x dt + dW to come within `radius` of the origin."""

    def slope(r):
        return special.gamma(dim / 2) * special.gammaincc(dim / 2, r * r) * np.exp(r * r) / r ** (dim - 1)

    return integrate.quad(slope, radius, start)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "radius", "known"), [(2, 0.05, 2.996), (3, 0.1, 8.55)])
def test_a_small_target(dim, radius, known):
    state = (x, y, z)[:dim]
    model = sl.SDE({u: -u * dt + noise for u, noise in zip(state, (dW, dB, dZ), strict=False)})
    found = sl.passage_time(model, np.eye(dim)[0], sum(u**2 for u in state) < radius**2, paths=20_000)
    assert radial_time(dim, 1, radius) == pytest.approx(known, rel=1e-3)
    assert abs(found.mean - known) < 3 * found.stderr < 0.04 * known


@pytest.mark.slow
def test_a_narrow_pulse_in_time():
    neuron = sl.SDE({x: (-x + 20 * PULSE) * dt + 0.2 * dW})
    found = sl.passage_time(neuron, 0, x > 0.85, paths=10_000)
    # Exact steps of the process, which end on each switch. A pulse only raises x, so its end decides.
    random, states, times = np.random.default_rng(0), np.zeros(10_000), []
    for period in range(2000):
        for start, length, push in [(0, 0.02, 20), *((0.02 + 0.02 * n, 0.02, 0) for n in range(49))]:
            kept, before = np.exp(-length), states
            states = (
                push
                + (states - push) * kept
                + 0.2 * np.sqrt((1 - kept**2) / 2) * random.normal(size=len(states))
            )
            crossed = random.random(len(states)) < np.exp(
                -2 * ((0.85 - before) * (0.85 - states)).clip(0) / (0.04 * length)
            )
            times, states = [*times, *[period + start + length / 2] * crossed.sum()], states[~crossed]
        if not len(states):
            break
    assert found.mean == pytest.approx(np.mean(times), abs=4 * found.stderr)


def test_the_error_includes_that_of_steps_which_are_too_long():
    well = sl.SDE({x: -x * dt + dW}, bounds={x: (-9, 9)}, walls="reflect")
    with pytest.warns(sl.SdelangWarning, match="length of the steps"):
        found = sl.passage_time(well, 0, x > 1.5, method="simulation", dt=0.2, paths=20_000)
    assert abs(found.mean - sl.passage_time(well, 0, x > 1.5).mean) < 2.5 * found.stderr


@pytest.mark.slow
def test_the_filter_sees_a_pulse_between_observations():
    pulse = sp.Piecewise((1, (sp.Mod(t, 1) > 0.3) & (sp.Mod(t, 1) < 0.32)), (0, True))
    kept, random, values = np.exp(-1), np.random.default_rng(0), [0.0]
    for _ in range(150):
        kick = 50 * (np.exp(-0.68) - np.exp(-0.7))
        values.append(values[-1] * kept + kick + 0.2 * np.sqrt((1 - kept**2) / 2) * random.normal())
    with pytest.warns(sl.SdelangWarning, match="substeps did not settle"):
        result = sl.fit(
            sl.SDE({x: (-x + a * pulse) * dt + s * dW}), sl.Trajectories(values, dt=1), method="filter"
        )
    assert abs(result[a].value - 50) < 3 * result[a].stderr < 5


def test_the_implicit_scheme_finds_the_stable_root():
    ends = sl.simulate(
        sl.SDE({x: 100 * (x - x**3) * dt + 0.5 * dW}), 0.3, 1, 0.05, 500, seed=0, method="implicit"
    )
    assert np.median(ends.values[:, -1]) == pytest.approx(1, abs=0.01)
    assert abs(ends.values[:, -1]).min() > 0.9


def test_the_implicit_scheme_owns_up_to_its_damping():
    spring = sl.SDE({x: v * dt, v: (-100 * x - 0.1 * v) * dt + dW})
    with pytest.warns(sl.SdelangWarning, match="damping of an oscillation"):
        sl.simulate(spring, 0, 50, 0.005, seed=0, method="implicit")
    sl.simulate(spring, 0, 1, 0.0001, seed=0, method="implicit")


@pytest.mark.slow
def test_a_wall_pushes_only_its_own_state():
    first, second = sl.wiener("W B", [[1, 0.8], [0.8, 1]])
    model = sl.SDE({x: -x * dt + first, y: -y * dt + second}, bounds={x: (0, None)}, walls="reflect")
    xs, ys = np.meshgrid(np.arange(0.01, 4, 0.02), np.arange(-4, 4, 0.02))
    weights = sl.stationary(model).density(np.stack([xs, ys], axis=-1)) * 0.02**2
    np.testing.assert_allclose(
        [weights.sum(), np.sum(weights * ys), np.sum(weights * ys**2)], [1, 0, 0.5], atol=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize(("friction", "method"), [(0.1, "closed form"), (0.1 + 1e-6 * x**2, "simulation")])
def test_a_double_well_with_little_damping(friction, method):
    law = sl.stationary(sl.SDE({x: v * dt, v: (x - x**3 - friction * v) * dt + 0.2 * dW}))

    def boltzmann(x, v):
        return np.exp(-5 * (v**2 / 2 + x**4 / 4 - x**2 / 2))

    points = np.array([[1, 0], [0, 0], [1.5, 0], [1, 0.9]])
    expected = boltzmann(*points.T) / integrate.dblquad(boltzmann, -3, 3, -3, 3)[0]
    np.testing.assert_allclose(law.density(points), expected, rtol=0.01 if method == "closed form" else 0.07)
    assert law.method in (method, "Fokker–Planck")


def test_the_derivative_of_a_noise_is_refused():
    u = sl.Field("u", {x: (0, 1)})
    for term in (lambda: dW.diff(x), lambda: sp.diff(dW, x, 2), lambda: sl.laplacian(dW)):
        with pytest.raises(sl.ModelError):
            sl.SPDE({u: k * sl.laplacian(u) * dt + 0.1 * term()}, 8)
