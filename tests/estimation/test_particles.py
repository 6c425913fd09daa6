import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.interpolate import BSpline
from systems import KERNEL_II, a, assert_recovers, b, c, cloud, dB, dW, k, r, radial_sums, s, swarm, v, x, y

import sdelang as sl
from sdelang import dt

pytestmark = pytest.mark.slow

phi, cubic = sl.Unknown("phi", sl.BSpline(3)), sl.Unknown("phi", sl.Polynomial(3))


def distances(frames):
    found = np.linalg.norm(frames[:, None] - frames[:, :, None], axis=-1)
    return found[found > 0]


def error(estimate, truth, points):
    return np.linalg.norm(estimate(points) - truth(points)) / np.linalg.norm(truth(points))


@pytest.mark.parametrize("options", [{}, {"box": 2.0, "cutoff": 0.6}])
@pytest.mark.filterwarnings(
    "ignore:The residuals are correlated", "ignore:A step"
)  # from the partners that were hidden
@pytest.mark.filterwarnings("ignore:In a continuous process")
def test_the_estimate_is_least_squares_on_pair_features_with_gaps_and_unequal_runs(options):
    truth = swarm(r - 1, 0.0005, **options)
    runs = [
        sl.simulate(truth, cloud(n, 2, side=2, seed=n), 1, 0.01, seed=n).values[0].copy() for n in (9, 21, 40)
    ]
    for run in runs:
        run[np.random.default_rng(0).random(run.shape[:2]) < 0.1, 1] = np.nan
    spline = sl.Unknown(
        "phi", sl.BSpline(2, domain=(0, 2.5)) if not options else sl.BSpline(2, domain=(0, 0.6))
    )
    result = sl.fit(swarm(spline(r), s, force=(k, 0), **options), sl.Trajectories(runs, dt=0.01))

    end = spline.space.domain[0][1]
    basis = [BSpline(np.r_[[0] * 4, end / 2, [end] * 4], row, 3) for row in np.eye(5)]
    design, target = [], []
    for run in runs:
        present = (~np.isnan(run.sum(axis=2, keepdims=True))).sum(axis=1, keepdims=True)
        columns = [radial_sums(run, lambda d, f=f: f(np.minimum(d, end)), **options) / present for f in basis]
        change = np.diff(run, axis=0)
        change -= 2 * np.round(change / 2)
        kept = ~np.isnan(change.sum(axis=2))
        design.append(
            np.stack([*columns, np.broadcast_to([1, 0], run.shape)], axis=-1)[:-1][kept].reshape(-1, 6)
        )
        target.append(change[kept].ravel() / 0.01)
    design, target = np.vstack(design), np.concatenate(target)
    expected = np.linalg.lstsq(design, target, rcond=None)[0]
    errors = result[s].value * np.sqrt(np.diag(np.linalg.inv(design.T @ design * 0.01)))
    table = result.table()
    assert result.increments == len(target) // 2
    # The weak prior on thin cells accounts for what is left.
    assert abs(table.value[table.name == "phi"] - expected[:5]).max() < 0.05 * errors[:5].max()
    assert result[k].value == pytest.approx(expected[5], abs=0.01 * errors[5])
    # The hidden partners leave residuals that persist, so the fit widens its errors, and says by how much at most.
    widened = float(str(result).split("widened up to ")[1].split()[0])
    assert 0.99 < result[k].stderr / errors[5] < widened + 0.05
    assert "particles present in a frame, is" in str(result)


def test_selection_returns_the_linear_kernel_and_the_density_of_distances():
    data = sl.simulate(swarm(r - 1, 0.02), cloud(40, 30, 2), 1, 0.005, seed=0)
    result = sl.fit(swarm(cubic(r), s), data, sparse=True)
    assert list(result.table().term) == ["", "1", "distance(x, y)"]
    assert sp.Poly(result[cubic](x), x).all_coeffs() == pytest.approx([1, -1], abs=0.05)
    density, edges = result.pair_density
    expected = distances(data.values[:, ::20].reshape(-1, 30, 2)).mean()
    assert density @ np.diff(edges**2) / 2 == pytest.approx(expected, rel=0.02)
    assert sl.metrics.drift_error(swarm(r - 1, 0.02), result, data) < 0.02
    assert 0 < sl.metrics.trajectory_error(swarm(r - 1, 0.02), result, data) < 0.003
    near, far = (sl.metrics.wasserstein(data, model, data) for model in (result, swarm(r + 1, 0.02)))
    assert near < 0.03 < 0.2 < far


@pytest.mark.parametrize("method", ["likelihood", "two-stage", "least-squares"])
@pytest.mark.filterwarnings("ignore:The least-squares")
def test_a_singular_kernel_with_a_full_state_dependent_noise(method):
    def model(kernel, covariance):
        noises = sl.wiener("N1 N2", covariance)
        pulls = (
            sl.pair_mean(kernel * (sl.other(q) - q)) * dt + w for q, w in zip((x, y), noises, strict=True)
        )
        return sl.ParticleSystem(dict(zip((x, y), pulls, strict=True)))

    truth = model(KERNEL_II, sp.Matrix([[4 + x**2, 1], [1, 4 + y]]) / 500)
    data = sl.simulate(truth, cloud(60, 12, 2), 1, 0.001, seed=0)
    open_, noise = sl.Unknown("phi", sl.BSpline()), sl.Covariance("S", sl.Polynomial(2), 2)
    result = sl.fit(model(open_(r) / r, noise(x, y)), data, method=method)
    assert sl.metrics.drift_error(truth, result, data) < 0.06
    assert sl.metrics.covariance_error(truth, result, data) < 0.04
    points = np.linspace(0.2, 1.6, 8)
    assert (
        abs(result[open_](points) + np.tanh(8 * (1 - points)) + 0.67) < 5 * result[open_].stderr(points) + 0.1
    ).all()


def test_kuramoto_on_wrapped_phases():
    def model(coupling, frequency, noise):
        return sl.ParticleSystem({x: (frequency + sl.pair_mean(coupling)) * dt + noise * dW}, box=2 * sp.pi)

    gap, waves = sl.other(x) - x, sl.Unknown("g", sl.Fourier(3, period=2 * sp.pi))
    data = sl.simulate(model(2 * sp.sin(gap - 0.4), 3, 0.5), cloud(60, 16, side=2 * np.pi), 4, 0.01, seed=0)
    assert_recovers(sl.fit(model(k * sp.sin(gap + a), b, s), data), {k: 2, a: -0.4, b: 3, s: 0.5})
    free = sl.fit(model(waves(gap), 3, s), data, sparse=True)
    assert error(free[waves], lambda d: 2 * np.sin(d - 0.4), np.linspace(-3, 3, 50)) < 0.05
    with pytest.raises(sl.FitError, match=r"cannot tell apart b, g\[1\]"):
        sl.fit(model(waves(gap), b, s), data)


def test_each_oscillator_may_carry_its_own_frequency():
    model = sl.ParticleSystem({x: (v + k * sl.pair_mean(sp.sin(sl.other(x) - x))) * dt + s * dW, v: 0 * dt})
    data = sl.simulate(model.subs({k: 1.5, s: 0.3}), cloud(10, 20, 2, side=3), 4, 0.01, seed=0)
    assert_recovers(sl.fit(model, data), {k: 1.5, s: 0.3})


def test_flocking_with_two_kernels_and_a_force():
    def model(alignment, attraction, force, noise):
        pull = sl.pair_mean(alignment * (sl.other(v) - v) + attraction * (sl.other(x) - x))
        return sl.ParticleSystem({x: v * dt, v: (pull + force) * dt + noise * dB})

    d, psi, f = sl.distance(x), sl.Unknown("psi", sl.BSpline(4)), sl.Unknown("f", sl.Polynomial(3))
    data = sl.simulate(
        model(2 / (1 + d**2) ** 0.8, 1 - d / 4, -(v**3) / 5, 0.1),
        cloud(80, 10, 2, side=3) - 1.5,
        1,
        0.005,
        seed=0,
    )
    result = sl.fit(model(psi(d), cubic(d), f(v), s), data)
    seen = distances(data.values[:, ::50, :, :1].reshape(-1, 10, 1))
    assert error(result[psi], lambda p: 2 / (1 + p**2) ** 0.8, seen) < 0.05
    assert error(result[cubic], lambda p: 1 - p / 4, seen) < 0.05
    parametric = sl.fit(model(a / (1 + d**2) ** b, 1 - d / 4, c * v**3, s), data)
    assert_recovers(parametric, {a: 2, b: 0.8, c: -0.2, s: 0.1})


def test_an_unknown_function_of_the_local_density():
    def model(variance):
        return swarm(0.1, sp.sqrt(variance), box=3, cutoff=0.8)

    crowding, g = sl.pair_sum(1 - r / 0.8), sl.Unknown("g", sl.BSpline(2))
    data = sl.simulate(model(0.1 + 0.05 * crowding), cloud(4, 40, 2, side=3), 4, 0.01, seed=0)
    assert error(sl.fit(model(g(crowding)), data)[g], lambda n: 0.1 + 0.05 * n, np.linspace(1, 5, 9)) < 0.02


@pytest.mark.filterwarnings("ignore:.* go far out")
def test_coincident_particles_in_data():
    values = sl.simulate(swarm(r - 1), cloud(5, 10, 2), 1, 0.01, seed=0).values.copy()
    values[2, 30, 7] = values[2, 30, 1]
    data = sl.Trajectories(values, dt=0.01)
    assert np.isfinite(sl.fit(swarm(phi(r), s), data).table().value).all()
    with pytest.raises(
        sl.DataError, match=r"Particle 7 is at the same place as particle 1 of path 2, t = 0\.3,"
    ):
        sl.fit(swarm(phi(r) / r, s), data)


def test_data_of_the_wrong_kind():
    values = sl.simulate(swarm(0 * r, force=(-x, -y)), cloud(30, 2), 2, 0.01, seed=0).values
    with pytest.raises(sl.DataError, match=r"values\[None\]"):
        sl.fit(swarm(phi(r)), sl.Trajectories(values[0], dt=0.01))
    with pytest.raises(sl.DataError, match="has a partner"):
        sl.fit(swarm(phi(r), cutoff=1e-9), sl.Trajectories(values, dt=0.01))
    alone = sl.SDE({x: -k * x * dt + s * dW, y: -k * y * dt + s * dB})
    fits = [sl.fit(m, sl.Trajectories(values, dt=0.01)) for m in (alone, swarm(0, s, force=(-k * x, -k * y)))]
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-6)


def test_a_table_of_tracks_becomes_frames():
    rows = [(run, p, f, 10 * p + f + run / 2) for run in (1, 2) for p in range(run + 1) for f in range(p, 4)]
    table = pd.DataFrame(rows, columns=["run", "cell", "frame", "x"]).sample(frac=1, random_state=0)
    data = sl.read(table, particle="cell", dt=0.5)
    assert (data.values.shape, data.dt, data.names) == ((2, 4, 3, 1), 0.5, ("x",))
    np.testing.assert_array_equal(data.values[0, :, 1, 0], [np.nan, 11.5, 12.5, 13.5])
    assert np.isnan(data.values[0, :, 2]).all()
    assert data.values[1, 3, 2, 0] == 24


def test_the_tracked_animals_fit_without_cleaning(measured):
    values = np.load(measured / "idtracker-100" / "test_trajectories.npy")
    with pytest.warns(sl.SdelangWarning, match="inertia"):
        result = sl.fit(swarm(sl.Unknown("phi", sl.BSpline())(r) / r, s), sl.Trajectories(values[None], dt=1))
    assert result.increments == np.isfinite(np.diff(values, axis=0)).all(axis=2).sum() > 27_000
    assert result[s].value == pytest.approx(np.nanstd(np.diff(values, axis=0)), rel=0.1)


def test_networks_for_the_noise_and_for_the_kernel():
    pytest.importorskip("torch")
    truth = swarm(2 * sp.cos(3 * r), (0.05 + 0.05 * sp.sin(2 * x) ** 2, 0.05))
    data = sl.simulate(truth, cloud(60, 6, 2), 1, 0.005, seed=0)
    net = sl.Unknown("net", sl.Neural(16, epochs=8))
    result = sl.fit(swarm(sl.Unknown("phi", sl.BSpline())(r), (sp.sqrt(net(x)), s)), data, seed=0)
    assert sl.metrics.covariance_error(truth, result, data) < 0.05
    result = sl.fit(swarm(net(r), (0.05 + 0.05 * sp.sin(2 * x) ** 2, s)), data, seed=0)
    assert sl.metrics.drift_error(truth, result, data) < 0.1
    assert sl.metrics.drift_error(truth, sl.distill(result, sl.Polynomial(4), sparse=False), data) < 0.1


def test_a_crowd_seen_through_a_window():
    random, side = np.random.default_rng(0), 12
    points, frames = random.uniform(0, side, (120, 2)), []
    for _ in range(2500):
        gaps = (points[:, None] - points + side / 2) % side - side / 2
        pushes = 4 * np.maximum(1 - np.linalg.norm(gaps, axis=2, keepdims=True) / 1.2, 0) * gaps
        points = (points + 0.01 * pushes.sum(axis=1) + 0.1 * random.normal(size=points.shape)) % side
        frames.append(np.where((abs(points - 6) < 3).all(axis=1, keepdims=True), points, np.nan))
    r = sl.distance(x, y)
    rows = zip((x, y), sl.wiener("W1 W2"), strict=True)
    model = sl.ParticleSystem(
        {q: sl.pair_sum(k * (1 - r / 1.2) * (q - sl.other(q))) * dt + s * w for q, w in rows}, cutoff=1.2
    )
    result = sl.fit(model, sl.Trajectories(np.array(frames)[None], dt=0.01))
    assert abs(result[k].value - 4) < 3 * result[k].stderr and result[k].stderr < 0.4
    assert "edge of the view" in str(result) and "walls" not in result.diagnostics.flags
