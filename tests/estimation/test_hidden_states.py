"""Nonlinear models with hidden states, on data from an independent simulator; and what is refused."""

import runpy

import numpy as np
import pytest
import sympy as sp
from continuous import fine_steps, linear_paths, with_errors
from systems import ROOT, a, dB, dW, k, s, x, y

import sdelang as sl
from sdelang import dt

pytestmark = pytest.mark.filterwarnings("ignore:A rival formula")
v, n, g, r, u, b, tau = sp.symbols("v n g r u b tau")
e = sl.normal("e")
VAN_DER_POL = sl.SDE(
    {x: v * dt, v: (2 * (1 - x**2) * v - x) * dt + sp.sqrt(1 + 0.3 * x**2 + 0.1 * v**2) * dW}
)


def near(result, truth, errors=3.5):
    return all(abs(result[p].value - value) < errors * result[p].stderr for p, value in truth.items())


@pytest.fixture(scope="module")
def van_der_pol():
    start = np.random.default_rng(0).uniform(-2, 2, (20, 2))
    states = fine_steps(
        lambda x, v: (v, 2 * (1 - x * x) * v - x),
        lambda x, v: (0, (1 + 0.3 * x * x + 0.1 * v * v) ** 0.5),
        start,
        0.1,
        500,
        0,
    )
    return sl.Trajectories(states, dt=0.1, names=["x", "v"]), sl.Trajectories(
        with_errors(states[..., :1], 0.02, 0), dt=0.1
    )


@pytest.fixture(scope="module")
def wander():
    return sl.Trajectories(
        with_errors(linear_paths([[-1]], [[1]], 0.1, 300, 2, 0), 0.1, 0), dt=0.1, names="x"
    )


@pytest.mark.slow
def test_inertia_finds_van_der_pol_and_its_velocity(van_der_pol):
    states, seen = van_der_pol
    result = sl.learn(seen, inertia=True)
    assert list(result.table().term) == ["", "x", "v", "v*x**2", "1", "x**2", "v**2"]
    assert result.diagnostics.clean
    assert near(result, {"r": 0.02})
    for data in (states, seen):
        assert sl.metrics.drift_error(VAN_DER_POL, result, data) < 0.04
    mean, std = sl.smooth(result, seen)
    assert np.mean(abs(mean.values - states.values) < 1.96 * std.values, axis=(0, 1)) == pytest.approx(
        0.95, abs=0.015
    )
    assert sl.metrics.loglik(result, seen) == pytest.approx(result.loglik, abs=0.5)
    check = sl.metrics.resimulation(result, seen)
    assert check.to_data < check.between + 4 * check.spread


@pytest.mark.slow
def test_the_advice_for_positions_alone_names_inertia(van_der_pol):
    with pytest.warns(sl.SdelangWarning, match="inertia=True or memory=True"):
        sl.learn(van_der_pol[1])


@pytest.mark.slow
def test_splines_choose_their_knots():
    states = fine_steps(
        lambda x, v: (v, -3 * np.tanh(3 * x) - v), lambda x, v: (0, 1.5), np.zeros((20, 2)), 0.1, 600, 0, 20
    )
    f = sl.Unknown("f", sl.BSpline())
    model = sl.SDE({x: v * dt, v: (f(x) - g * v) * dt + s * dW}, observe={x: x + r * e})
    result, points = (
        sl.fit(model, sl.Trajectories(with_errors(states[..., :1], 0.01, 0), dt=0.1)),
        np.linspace(-1, 1, 9),
    )
    assert result[f](points) == pytest.approx(-3 * np.tanh(3 * points), abs=0.35)
    assert near(result, {g: 1, s: 1.5, r: 0.01})


@pytest.mark.slow
def test_memory_finds_a_well_under_coloured_noise():
    states = fine_steps(
        lambda x, n: (x - x**3 + n, -4 * n), lambda x, n: (0, 3.6), np.ones((50, 2)), 0.05, 1000, 0, 10
    )
    result = sl.learn(sl.Trajectories(with_errors(states[..., :1], 0.02, 0), dt=0.05), memory=True)
    assert [state.name for state in result.model.state] == ["x", "n"]
    assert list(result.table().index) == ["r", "tau", "f[x]", "f[x**3]", "Sigma[1]"]
    assert list(result.table().value) == pytest.approx([0.02, 0.25, 1, -1, 0.81], rel=0.1)


@pytest.mark.slow
def test_inertia_in_two_dimensions():
    matrix = [[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, -1, 0], [0, -3, 0, -0.5]]
    seen = with_errors(linear_paths(matrix, np.diag([0, 0, 1, 2]), 0.1, 500, 10, 0)[..., :2], 0.02, 0)
    table = sl.learn(sl.Trajectories(seen, dt=0.1), sl.Polynomial(2), sl.Polynomial(1), inertia=True).table()
    truth = {
        "r_x": 0.02,
        "r_y": 0.02,
        "f_x[x]": -2,
        "f_x[y]": 1,
        "f_x[v_x]": -1,
        "f_y[y]": -3,
        "f_y[v_y]": -0.5,
    }
    assert table.value.to_dict() == pytest.approx(truth | {"Sigma_11[1]": 1, "Sigma_22[1]": 2}, rel=0.2)


def epidemic(seed, paths=3):
    """Whole people: Poisson infections and recoveries, and Poisson reports."""
    random, well, ill, saved = np.random.default_rng(seed), np.full(paths, 9970), np.full(paths, 30), []
    for step in range(100 * 50):
        saved += [random.poisson(0.4 * ill)] if step % 50 == 0 else []
        new, cured = (
            random.poisson(0.3 * well * ill / 1e4 / 50),
            np.minimum(random.poisson(0.1 * ill / 50), ill),
        )
        well, ill = well - new, ill + new - cured
    return sl.Trajectories(np.transpose(saved)[..., None], dt=1, names="cases")


@pytest.mark.slow
@pytest.mark.parametrize("paths", [1, 3])
def test_an_epidemic_from_reported_cases(paths):
    result = sl.fit(runpy.run_path(ROOT / "models" / "epidemic.py")["candidate"], data := epidemic(0, paths))
    assert near(result, {"beta": 0.3, "gamma": 0.1})
    assert result["beta"].stderr < 0.03
    assert sl.smooth(result, data).mean.values[:, 0, 0] == pytest.approx(9970, rel=0.1)


@pytest.mark.slow
def test_a_nonlinear_observation():
    states = linear_paths([[-1]], [[0.25]], 0.2, 1000, 3, 0)
    model = sl.SDE({x: -k * x * dt + s * dW}, observe={y: 50 * sp.exp(x) + r * e})
    assert near(
        sl.fit(model, sl.Trajectories(with_errors(50 * np.exp(states), 3, 0), dt=0.2)), {k: 1, s: 0.5, r: 3}
    )


@pytest.mark.slow
def test_long_steps_of_a_well_that_is_fully_observed():
    states = fine_steps(lambda x: (x - x**3,), lambda x: (0.7,), np.ones((20, 1)), 0.3, 400, 0, 30)
    model = sl.SDE({x: (a * x - b * x**3) * dt + s * dW})
    assert near(sl.fit(model, sl.Trajectories(states, dt=0.3), method="filter"), {a: 1, b: 1, s: 0.7})


@pytest.mark.slow
def test_files_and_workers_give_the_same_fit(tmp_path, monkeypatch, van_der_pol):
    from dask.distributed import Client

    monkeypatch.setattr("sdelang.data.blocks._BLOCK_VALUES", 900)
    monkeypatch.setattr("sdelang.data.blocks._SMALL", 0)
    seen = sl.Trajectories(van_der_pol[1].values[:6], dt=0.1, names="x")
    seen[:4].to_parquet(tmp_path / "a.parquet")
    seen[4:].to_parquet(tmp_path / "b.parquet")
    model = sl.SDE({x: v * dt, v: (g * (1 - x**2) * v - k * x) * dt + s * dW}, observe={x: x + r * e})
    files, expected = sl.scan(str(tmp_path / "*.parquet")), sl.fit(model, seen)
    with Client(processes=True, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        for found in (sl.fit(model, files), sl.fit(model, files, client=client)):
            assert found.increments == expected.increments
            np.testing.assert_allclose(found.table().value, expected.table().value, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("error", [0, 0.002])
def test_a_kernel_of_alignment_from_positions(error):
    random, h, saved = np.random.default_rng(0), 0.002, []
    places, speeds = random.uniform(0, 3, (60, 12, 2)), random.normal(size=(60, 12, 2))
    for step in range(1500):
        saved += [places] if step % 10 == 0 else []
        weights = 2 / (1 + np.sum((places[:, None] - places[:, :, None]) ** 2, axis=-1, keepdims=True))
        pulls = np.mean(weights * (speeds[:, None] - speeds[:, :, None]), axis=2)
        places, speeds = (
            places + speeds * h,
            speeds + pulls * h + random.normal(0, 0.1 * h**0.5, speeds.shape),
        )
    w, phi, distance = sp.Symbol("w"), sl.Unknown("phi", sl.BSpline(4)), sl.distance(x, y)
    forces = {
        q: sl.pair_mean(phi(distance) * (sl.other(q) - q)) * dt + s * noise for q, noise in ((v, dW), (w, dB))
    }
    observe = {x: x + r * e, y: y + r * sl.normal("e2")} if error else {x: x, y: y}
    model = sl.ParticleSystem({x: v * dt, y: w * dt} | forces, observe=observe)
    result = sl.fit(model, sl.Trajectories(with_errors(np.swapaxes(saved, 0, 1), error, 0), dt=0.02))
    points = np.linspace(0.5, 4, 30)
    assert np.linalg.norm(result[phi](points) - 2 / (1 + points**2)) < 0.1 * np.linalg.norm(
        2 / (1 + points**2)
    )
    assert near(result, {s: 0.1} | ({r: error} if error else {}))


@pytest.mark.slow
def test_a_position_beside_its_velocity_gets_no_noise():
    data = sl.Trajectories(
        linear_paths([[0, 1], [-1, -0.05]], np.diag([0, 0.09]), 0.05, 1000, 40, 0), dt=0.05, names=["x", "v"]
    )
    result = sl.learn(data, sl.Polynomial(2), coarse=True)
    assert (result.model.drift[0], result.model.covariance[0, 0]) == (v, 0)
    table = result.table()
    assert table.value.to_dict() == pytest.approx({"f_v[x]": -1, "f_v[v]": -0.05, "Sigma[1]": 0.09}, abs=0.04)


def test_a_smooth_column_may_follow_several_others():
    states = linear_paths([[-1, -1], [0.5, -0.3]], np.diag([1, 0]), 0.02, 5000, 4, 0)
    result = sl.learn(sl.Trajectories(states, dt=0.02))
    assert result.model.covariance[1, 1] == 0
    assert result.table().query("name == 'f_y'").value.to_dict() == pytest.approx(
        {"f_y[x]": 0.5, "f_y[y]": -0.3}, rel=0.05
    )


@pytest.mark.parametrize("options", [{}, {"coarse": True}, {"method": "filter"}])
@pytest.mark.slow
def test_an_input_drives_the_system(options):
    states = fine_steps(
        lambda x, t: (1 + 0.5 * np.sin(t) - x, 1 + 0 * t),
        lambda x, t: (0.2, 0),
        np.zeros((4, 2)),
        0.02,
        2000,
        0,
        2,
    )
    states[..., 1] = 1 + 0.5 * np.sin(states[..., 1])
    data = sl.Trajectories(states, dt=0.02, names=["x", "u"])
    result = sl.fit(sl.SDE({x: k * (u - x) * dt + s * dW}, inputs=[u]), data, **options)
    assert near(result, {k: 1, s: 0.2})
    assert result.diagnostics.clean
    with pytest.warns(sl.SdelangWarning) as caught:
        sl.fit(sl.SDE({x: k * (u - x) * dt + s * dW}), data)
    assert "inputs=[u]" in str(caught[0].message)
    states[1, 50, 1] = np.nan
    with pytest.raises(sl.DataError, match=r"input u has 1 missing.*path 1, t = 1\b.*interp"):
        sl.fit(
            result.model,
            sl.Trajectories(states, dt=0.02, names=["x", "u"]),
            **({} if "coarse" in options else options),
        )


@pytest.mark.parametrize(
    "equations, observe, message",
    [
        ({x: -k * x * dt + s * dW, n: (x - n) * dt + dB}, {x: x}, "hidden state n: nothing observed"),
        (
            {y: -y * dt + s * dW, n: -n * dt + dB},
            {x: y + n + r * e},
            "hidden state.*y, n: they show only a combination",
        ),
        ({n: -k * n * dt + s * dW}, {x: a * n + r * e}, "tell apart a, s: .* scale of the hidden state n"),
        ({x: (a * n - x**3) * dt, n: -k * n * dt + s * dW}, {x: x + r * e}, "tell apart a, s: .* scale"),
        ({n: k * (b - n) * dt + s * dW}, {x: n + a + r * e}, "tell apart a, b: .* origin"),
        ({x: -(a + b) * x * dt + s * dW}, {x: x + r * e}, "tell apart a, b"),
        ({x: -k * x * dt}, {x: x}, "filter diverged at path 0.*give it an error"),
        ({x: sp.log(x) * dt + s * dW}, {x: x + 0.01 * e}, "filter diverged at path.*bounds"),
    ],
)
def test_what_the_observations_cannot_determine(equations, observe, message, wander):
    with pytest.raises(sl.SdelangError, match=message):
        sl.fit(sl.SDE(equations, observe=observe), wander)


def test_a_gaussian_filter_refuses_a_hidden_volatility(wander):
    model = sl.SDE({x: sp.exp(n) * dW, n: -k * n * dt + s * dB}, observe={x: x})
    with pytest.raises(sl.ModelError, match=r"n sets only the size of a noise.*Leave method out"):
        sl.fit(model, wander, method="filter")


def test_unsupported_combinations_are_refused_by_name(wander):
    model = sl.SDE({x: -k * x * dt + s * dW}, observe={x: x + r * e})
    for options, message in (
        ({"noisy": True}, "noisy=True is not supported with observe="),
        ({"method": "two-stage"}, "observe="),
    ):
        with pytest.raises(sl.ModelError, match=message):
            sl.fit(model, wander, **options)
    with pytest.raises(sl.ModelError, match="observe= is not supported for the network f"):
        sl.fit(sl.SDE({x: sl.Unknown("f", sl.Neural(4))(x) * dt + dW}, observe={x: x}), wander)
    with pytest.raises(sl.ModelError, match="inertia=True is not supported for 4 columns"):
        sl.learn(sl.Trajectories(np.ones((9, 4)), dt=1), inertia=True)
