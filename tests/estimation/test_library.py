"""Many states, fitted by products of matrices. The data come from NumPy, not from sdelang."""

import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from hypothesis import example, given, settings, strategies as st

import sdelang as sl
from sdelang.estimation.estimators.library import estimator
from sdelang.estimation.estimators.library.columns import library_of
from sdelang.language.spaces.polynomial import Monomials
from sdelang.simulation import dense

pytestmark = pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
P = sl.Polynomial


def chain(dim, steps, dt, paths=20, seed=0, correlation=0.3, error=0.0):
    """Exact samples of a linear system in which neighbours drive each other. Also its matrix and its Σ."""
    rng, up = np.random.default_rng(seed), np.eye(dim, k=1)
    matrix, covariance = (up - up.T) / 2 - np.eye(dim), np.eye(dim) + correlation * (up + up.T)
    stationary, flow = (
        scipy.linalg.solve_continuous_lyapunov(matrix, -covariance),
        scipy.linalg.expm(matrix * dt),
    )
    kicks = (
        rng.normal(size=(steps, paths, dim)) @ np.linalg.cholesky(stationary - flow @ stationary @ flow.T).T
    )
    states = [rng.normal(size=(paths, dim)) @ np.linalg.cholesky(stationary).T]
    for kick in kicks:
        states.append(states[-1] @ flow.T + kick)
    seen = np.stack(states, 1) + error * rng.normal(size=(paths, steps + 1, dim))
    return sl.Trajectories(seen, dt=dt), matrix, covariance


def lorenz96(dim, steps, paths=20, dt=2e-3, seed=0):
    rng = np.random.default_rng(seed)
    states = [8 + 3 * rng.normal(size=(paths, dim))]
    for _ in range(500 + steps):
        x = states[-1]
        drift = (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 8
        states.append(x + drift * dt + np.sqrt((1 + 0.02 * x**2) * dt) * rng.normal(size=x.shape))
    return sl.Trajectories(np.stack(states[500:], 1), dt=dt)


def linear_part(result):
    dim = len(result.model.state)
    found = sl.evaluate(result.model, np.vstack([np.zeros(dim), np.eye(dim)]))
    return found.drift[0], (found.drift[1:] - found.drift[0]).T, found.covariance[0]


def least_squares(states, dt):
    dim = states.shape[-1]
    starts, rates = states[:, :-1].reshape(-1, dim), np.diff(states, axis=1).reshape(-1, dim) / dt
    design = np.column_stack([np.ones(len(starts)), starts])
    weights = np.linalg.lstsq(design, rates, rcond=None)[0]
    residuals = rates - design @ weights
    covariance = residuals.T @ residuals * dt / len(starts)
    errors = np.sqrt(np.outer(covariance.diagonal(), np.linalg.inv(design.T @ design).diagonal()) / dt)
    return weights[0], weights[1:].T, covariance, errors


def by_both_routes(monkeypatch, fitting):
    monkeypatch.setattr(estimator, "_FEWEST_COEFFICIENTS", 0)
    shared = fitting()
    monkeypatch.setattr(estimator, "_FEWEST_COEFFICIENTS", 10**9)
    return shared, fitting()


def test_lorenz96_is_found_exactly_with_the_defaults():
    table = sl.learn(lorenz96(8, 2500)).table()
    x, expected = sp.symbols("x1:9"), {}
    for i in range(8):
        own = {1: 8, x[i]: -1, x[i - 7] * x[i - 1]: 1, x[i - 2] * x[i - 1]: -1}
        expected |= {f"f_{x[i]}[{term}]": value for term, value in own.items()}
        expected |= {f"Sigma_{i + 1}{i + 1}[1]": 1, f"Sigma_{i + 1}{i + 1}[{x[i] ** 2}]": 0.02}
    assert set(table.index) == set(expected)
    scores = (table.value - table.index.map(expected)) / table.stderr
    assert abs(scores).max() < 4
    assert 0.7 < scores.std() < 1.3


@pytest.mark.slow
def test_a_linear_system_is_least_squares():
    data, *_ = chain(24, 300, 0.02)
    result = sl.learn(data, P(1), P(0), sparse=False)
    *expected, errors = least_squares(data.values, 0.02)
    for found, exact in zip(linear_part(result), expected, strict=True):
        np.testing.assert_allclose(found, exact, atol=1e-8)
    np.testing.assert_allclose(result.table().stderr[: errors.size], errors.ravel(), rtol=1e-3)
    count, dim = result.increments, 24
    loglik = -count / 2 * (dim + np.linalg.slogdet(2 * np.pi * 0.02 * expected[2])[1])
    assert result.loglik == pytest.approx(loglik, abs=1e-3)
    assert sl.metrics.loglik(sl.learn(data, P(1), P(0), structure="diagonal"), data) < loglik


def test_climate_indices(measured):
    h5py = pytest.importorskip("h5py")
    with h5py.File(measured / "enso/XRO_indices_oras5.nc") as file:
        columns = {name: file[name][:].astype(float) for name in file if name not in ("time", "month")}
    states = np.column_stack(list(columns.values()))
    data = sl.Trajectories(states, dt=1 / 12, names=list(columns))
    found = linear_part(sl.learn(data, P(1), P(0), sparse=False))
    for ours, exact in zip(found, least_squares(states[None], 1 / 12), strict=False):
        np.testing.assert_allclose(ours, exact, rtol=1e-7, atol=1e-9)
    # The recharge oscillator: warm water raises the temperature, which drains the warm water.
    table = sl.learn(data, coarse=True).table().value
    assert table["f_Nino34[WWV]"] > 0 > table["f_WWV[Nino34]"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diffusion", "structure", "sparse"),
    [
        (P(0), "full", False),
        (P(0), "full", True),
        (P(0), "scalar", False),
        (P(1), "diagonal", False),
        (P(1), None, False),
        (P(1), None, True),
    ],
)
def test_both_routes_agree(monkeypatch, diffusion, structure, sparse):
    states = chain(5, 1000, 0.02)[0].values + 3
    states[3, 100:110] = np.nan
    keep = np.random.default_rng(0).random(1001) < 0.8
    data = sl.Trajectories(states[:, keep], times=0.02 * np.flatnonzero(keep))
    shared, compiled = by_both_routes(
        monkeypatch, lambda: sl.learn(data, P(1), diffusion, structure=structure, sparse=sparse)
    )
    ours, theirs = shared.table().sort_index(), compiled.table().sort_index()
    assert list(ours.index) == list(theirs.index)
    assert (abs(ours.value - theirs.value) / theirs.stderr).max() < 0.05
    np.testing.assert_allclose(ours.stderr, theirs.stderr, rtol=0.02)
    assert shared.loglik == pytest.approx(compiled.loglik, abs=0.02)
    assert shared.aic == pytest.approx(compiled.aic, abs=0.04)
    assert shared.diagnostics.flags == compiled.diagnostics.flags


@pytest.mark.slow
@pytest.mark.parametrize(("dt", "error"), [(0.3, 0.0), (0.02, 0.1)])
def test_both_routes_agree_with_corrections(monkeypatch, dt, error):
    data, *_ = chain(5, 1500, dt, error=error)
    options = {"coarse": dt > 0.1, "noisy": error > 0, "sparse": False}
    shared, compiled = by_both_routes(monkeypatch, lambda: sl.learn(data, P(1), P(0), **options))
    ours, theirs = shared.table().sort_index(), compiled.table().sort_index()
    assert (abs(ours.value - theirs.value) / theirs.stderr).max() < 0.5
    np.testing.assert_allclose(ours.stderr, theirs.stderr, rtol=0.25)
    if error:
        np.testing.assert_allclose(
            shared.measurement_covariance, compiled.measurement_covariance, atol=0.02 * error**2
        )


@pytest.mark.parametrize(("dt", "error"), [(0.3, 0.0), (0.02, 0.1), (0.2, 0.2)])
@pytest.mark.slow
def test_corrections_find_the_continuous_process(dt, error):
    data, matrix, covariance = chain(8, 3000, dt, error=error)
    _, slopes, noise = linear_part(sl.learn(data, P(2), P(1), coarse=dt > 0.1, noisy=error > 0))
    np.testing.assert_array_equal(slopes != 0, matrix != 0)
    np.testing.assert_allclose(slopes, matrix, atol=0.15)
    np.testing.assert_allclose(noise, covariance, atol=0.06)


def test_a_short_record_gets_a_short_formula():
    data, *_ = chain(10, 200, 0.1, paths=1, correlation=0)
    table = sl.learn(data).table()
    variances = table[table.name.str.startswith("Sigma")]
    assert len(table) < 25
    assert abs(variances.value[variances.term == "1"].median() - 1) < 0.2


def test_units_and_origins_change_nothing():
    data, *_ = chain(10, 500, 0.02)
    scales = 10.0 ** np.arange(-5, 5)
    plain, scaled = (
        linear_part(sl.learn(own, P(2), P(0)))
        for own in (data, sl.Trajectories(data.values * scales, dt=0.02))
    )
    np.testing.assert_allclose(scaled[1] / scales[:, None] * scales, plain[1], atol=1e-6)
    far = sl.learn(sl.Trajectories(data.values + 1e5, dt=0.02), P(1), P(0), sparse=False)
    np.testing.assert_allclose(linear_part(far)[1], least_squares(data.values, 0.02)[1], atol=1e-6)


def test_a_declared_model_with_parameters_for_its_noise():
    data, *_ = chain(10, 500, 0.02, correlation=0)
    x, s = sp.symbols("x1:11"), sp.Symbol("s")
    noises = sl.wiener(" ".join(f"W{k}" for k in range(10)))
    model = sl.SDE(
        {own: sl.Unknown(f"f{own}", P(1))(*x) * sl.dt + s * dW for own, dW in zip(x, noises, strict=True)}
    )
    result = sl.fit(model, data)
    assert result[s].value == pytest.approx(np.sqrt(least_squares(data.values, 0.02)[2].diagonal().mean()))
    assert result[s].stderr == pytest.approx(result[s].value / np.sqrt(2 * 10 * result.increments), rel=1e-3)


@pytest.mark.parametrize("coarse", [False, True])
@pytest.mark.slow
def test_files_give_the_same_fit(tmp_path, coarse):
    data, *_ = chain(10, 1000, 0.05, paths=4)
    for k, path in enumerate(data.values):
        np.save(tmp_path / f"{k}.npy", path)
    scanned = sl.scan(sorted(tmp_path.iterdir()), dt=0.05)
    ours, theirs = (sl.learn(own, P(2), P(0), coarse=coarse).table() for own in (scanned, data))
    assert list(ours.index) == list(theirs.index)
    assert (abs(ours.value - theirs.value) / theirs.stderr).max() < 0.02


@pytest.mark.slow
def test_workers_give_the_same_fit(tmp_path):
    distributed = pytest.importorskip("distributed")
    for k, path in enumerate(chain(10, 1000, 0.05, paths=4)[0].values):
        np.save(tmp_path / f"{k}.npy", path)
    scanned = sl.scan(sorted(tmp_path.iterdir()), dt=0.05)
    settings = {"n_workers": 1, "host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.Client(**settings) as client:
        remote = sl.learn(scanned, P(2), P(0), client=client).table()
    np.testing.assert_allclose(remote.value, sl.learn(scanned, P(2), P(0)).table().value, rtol=1e-8)


def test_a_large_fit_prints_briefly_plots_and_is_saved(tmp_path):
    data, matrix, covariance = chain(14, 1500, 0.02)
    result = sl.learn(data, P(1), P(0))
    assert len(repr(result).splitlines()) < 45
    assert "of 14 equations, with 13 pairs of correlated noises" in repr(result)
    assert "dx14 =" in repr(result.model)
    assert "…)*dt" in repr(sl.learn(data, P(1), P(0), sparse=False))
    drives, correlation = (axes.images[0].get_array() for axes in sl.plot.fit(result, data).axes[:2])
    np.testing.assert_array_equal(drives.mask, matrix == 0)
    np.testing.assert_allclose(correlation.filled(0), covariance, atol=0.03)
    sl.save(result, tmp_path / "fit.json")
    loaded = sl.load(tmp_path / "fit.json")
    assert repr(loaded) == repr(result)
    assert loaded.model == result.model
    np.testing.assert_allclose(loaded["Sigma"](*np.zeros(14)), linear_part(result)[2])


@pytest.mark.parametrize("diffusion", [P(0), P(1)])
def test_products_of_matrices_simulate_as_generated_code_does(monkeypatch, diffusion):
    model = sl.learn(chain(5, 300, 0.02)[0], P(2), diffusion, sparse=False).model
    run = {"x0": np.ones(5), "t_end": 0.6, "dt": 0.01, "paths": 3, "seed": 1, "save_every": 3}
    compiled, values = sl.simulate(model, **run).values, sl.evaluate(model, np.eye(5))
    monkeypatch.setattr(dense, "_MOST_STATES", 0)
    monkeypatch.setattr(dense, "_MOST_NUMBERS", 0)
    model = model._with({})
    assert dense.dense_form(model)
    np.testing.assert_allclose(sl.simulate(model, **run).values, compiled, atol=1e-10)
    for ours, theirs in zip(sl.evaluate(model, np.eye(5)), values, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_many_states_are_resimulated_without_compiling_and_alike(monkeypatch):
    values = chain(5, 300, 0.02)[0].values
    data = sl.Trajectories(
        values, times=np.random.default_rng(0).uniform(0.01, 0.03, values.shape[1]).cumsum()
    )
    result = sl.learn(data, P(2), P(0), sparse=False)
    with monkeypatch.context() as patch:
        patch.delattr("sdelang.simulation.like_data.simulate")
        (quick,) = sl.resimulate(result, data, 1, seed=1)
    monkeypatch.setattr(dense, "_PRODUCTS_FOR_A_NUMBER", 0)
    np.testing.assert_allclose(quick.values, sl.resimulate(result, data, 1, seed=1)[0].values, atol=1e-10)


@pytest.mark.parametrize(
    ("dim", "options", "advice"),
    [
        (60, {}, r"39,711 terms.*Polynomial\(2\) for the drift"),
        (40, {"drift": P(2), "sparse": False}, "sparse=True"),
        (40, {"method": "two-stage"}, "the default method"),
    ],
)
def test_what_is_too_large_is_refused_with_advice(dim, options, advice):
    data = sl.Trajectories(np.random.default_rng(0).normal(size=(1, 3000, dim)), dt=1)
    with pytest.raises(sl.ModelError, match=advice):
        sl.learn(data, **options)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_column_that_follows_from_others_is_refused(sparse):
    states = chain(10, 500, 0.02)[0].values.copy()
    states[..., 9] = states[..., 0] - states[..., 1]
    with pytest.raises(sl.FitError, match=r"x(1|2|10)\b"):
        sl.learn(sl.Trajectories(states, dt=0.02), P(1), P(0), sparse=sparse)


def test_too_few_points_and_a_still_column_are_refused():
    with pytest.raises(sl.DataError, match="Too few points"):
        sl.learn(chain(10, 20, 0.02, paths=1)[0])
    states = chain(10, 100, 0.02)[0].values.copy()
    states[..., 4] = 1
    with pytest.raises(sl.DataError, match="x5"):
        sl.learn(sl.Trajectories(states, dt=0.02))


@settings(max_examples=25)
@given(st.sets(st.integers(0, 34), min_size=1, max_size=6))
@example({15})
def test_any_few_monomials_are_tabulated_as_in_the_whole_basis(support):
    basis = Monomials(3, (1.0, 0.0, -2.0, 0.5), (1.0, 2.0, 0.5, 3.0))
    library, points = library_of(basis, range(4)), np.random.default_rng(0).normal(size=(5, 20))
    rows = library.closure(np.array(sorted(support)))
    np.testing.assert_allclose(library.evaluator(rows)(points), basis.dense_design(points[:4].T).T[rows])


def test_products_far_from_the_origin_are_found():
    data = lorenz96(8, 2500)
    result, expected = (sl.learn(own, P(2)) for own in (sl.Trajectories(data.values + 200, dt=2e-3), data))
    drifts = [
        sl.evaluate(own.model, data.values[0] + shift).drift for own, shift in ((result, 200), (expected, 0))
    ]
    assert np.std(drifts[0] - drifts[1]) < 0.02 * np.std(drifts[1])


def test_generated_code_settles_both_kinds_of_noise_over_coarse_steps():
    result = sl.learn(chain(1, 3000, 0.2, paths=300, error=0.2)[0], P(1), P(0), coarse=True, noisy=True)
    assert abs(result.table().value["Sigma[1]"] - 1) < 3 * result.table().stderr["Sigma[1]"]
    assert result.measurement_covariance.item() == pytest.approx(0.04, rel=0.03)
