import re

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from continuous import fine_steps, linear_paths, well_with_jumps, with_errors, with_strays
from scipy import signal, stats
from systems import ROOT

import sdelang as sl
from sdelang.cli.main import main

pytestmark = pytest.mark.slow


def well(step=0.01, count=1000):
    return fine_steps(
        lambda x: (x - x**3,), lambda x: (0.7,), np.ones((20, 1)), step, count, 0, max(round(step / 0.005), 1)
    )


def coloured():
    def drift(x, n):
        return x - x**3 + n, -n / 0.3

    return fine_steps(drift, lambda x, n: (0, 0.7 / 0.3), np.ones((5, 2)), 0.05, 1500, 0, 10)[..., :1]


def hidden(matrix):
    return linear_paths(matrix, np.diag([0, 1]), 0.05, 2000, 5, 0)[..., :1]


@pytest.mark.filterwarnings("ignore:A rival formula")
@pytest.mark.parametrize(
    ("name", "make", "step", "term", "value"),
    [
        ("plain", well, 0.01, "f[x**3]", -1),
        ("measurement noise", lambda: with_errors(well(), 0.05, 0), 0.01, "r", 0.05),
        ("long steps", lambda: well(0.15), 0.15, "f[x**3]", -1),
        ("stray points", lambda: with_strays(well(), 0.01, 1, 0)[0], 0.01, "Sigma[1]", 0.49),
        ("jumps", lambda: well_with_jumps(0, paths=10), 0.01, "rate", 2),
        ("inertia", lambda: hidden([[0, 1], [-4, -0.5]]), 0.05, "f[v]", -0.5),
        ("memory", coloured, 0.05, "tau", 0.3),
        (
            "exposure",
            lambda: well(0.002, 5000)[:, 1:].reshape(20, -1, 10, 1).mean(axis=2),
            0.02,
            "Sigma[1]",
            0.49,
        ),
    ],
)
def test_the_class_that_made_the_data_wins(name, make, step, term, value, tmp_path):
    result = sl.learn(sl.Trajectories(make(), dt=step), auto=True)
    row = result.table().loc[term]
    assert result.alternatives.index[0] == name
    assert "plain" in result.alternatives.index
    assert row.value == pytest.approx(value, abs=3.5 * row.stderr)
    assert f"auto chose {name.replace('plain', 'the plain')}" in str(result)
    sl.save(result, tmp_path / "fit.json")
    assert str(sl.load(tmp_path / "fit.json")) == str(result)


def test_nothing_switches_without_it():
    with pytest.warns(sl.SdelangWarning, match="measurement noise"):
        result = sl.learn(sl.Trajectories(with_errors(well(), 0.05, 0), dt=0.01))
    assert (result.method, result.alternatives) == ("likelihood", None)


def test_it_is_refused_beside_a_choice():
    with pytest.raises(sl.ModelError, match="auto=True chooses noisy itself"):
        sl.learn(sl.Trajectories(well(), dt=0.01), auto=True, noisy=True)


def test_averaged_values_leave_no_correlation():
    walk = np.random.default_rng(0).normal(size=6000).cumsum()
    result = sl.learn(sl.Trajectories(walk.reshape(-1, 2).mean(axis=1), dt=1), auto=True)
    assert result.alternatives.index[0] != "plain"
    assert not {"blur", "memory"} & set(result.diagnostics.flags)


def test_the_nile_is_a_level_seen_through_noise():
    """statsmodels' local level has a measurement variance of 15,098.5 and a log-likelihood of −632.546."""
    result = sl.learn(sl.read(ROOT / "tutorials" / "data" / "nile.csv"), auto=True)
    assert result.alternatives.index[0] == "measurement noise"
    assert result["r"].value ** 2 == pytest.approx(15098.5, rel=0.02)
    assert result.loglik == pytest.approx(-632.546, abs=0.1)


def test_the_command_finds_the_noise_of_the_optical_trap(measured, capsys):
    assert (
        main(["fit", str(measured / "optical-trap" / "optical-trap.xlsx"), "--dt", "1/1500", "--auto"]) == 0
    )
    printed = capsys.readouterr().out
    assert "dx = -159.8*x*dt" in printed
    assert "auto chose measurement noise" in printed
    assert "checks: clean" in printed


def relaxing(count=2000, force=lambda t: 0.0, seed=0):
    """An Ornstein–Uhlenbeck process of rate 0.5 and unit noise in steps of 0.1, by its exact recursion."""
    decay, times = np.exp(-0.05), 0.1 * np.arange(count)
    kicks = np.random.default_rng(seed).normal(size=count) * np.sqrt(1 - decay**2) + 0.1 * force(times)
    return signal.lfilter([1], [1, -decay], kicks)


def run_its_python(result):
    names = {}
    exec(str(result).partition("# To go on from it")[2].partition("\n")[2], names)
    return names["model"].subs(names["values"])


def assert_declares_itself(result, points):
    again, own = run_its_python(result), result.model
    assert again._columns == own._columns
    if not own._template.drawn:
        for ours, theirs in zip(sl.evaluate(again, points, 1.3), sl.evaluate(own, points, 1.3), strict=True):
            assert ours == pytest.approx(theirs, rel=0.02, abs=1e-3)


@pytest.fixture(scope="module")
def flow():
    data = sl.Trajectories(
        100 * np.exp(relaxing(force=lambda t: np.sin(2 * np.pi * t / 12))), dt=0.1, names="flow"
    )
    return data, sl.learn(data, auto=True)


def test_seasons_and_a_logarithm_combine(flow):
    _, result = flow
    assert {"seasons", "a logarithm"} <= set(re.split(", | and ", result.alternatives.index[0]))
    assert str(result).startswith("log(flow) relaxes over") and "a period of 12 " in str(result)
    assert result.table().value["f[log(flow)]"] == pytest.approx(-0.5, abs=0.2)
    assert_declares_itself(result, [[50.0], [200.0]])


def test_a_transformed_fit_works_in_the_datas_units(flow, tmp_path):
    data, result = flow
    runs = np.array([run.values for run in sl.resimulate(result, data)])
    assert runs.min() > 0 and np.median(runs) == pytest.approx(np.median(data.values), rel=0.2)
    assert np.median(sl.forecast(result, data, 0.1).samples) == pytest.approx(data.values[0, -1, 0], rel=0.2)
    paths = sl.simulate(result.model, 100.0, 24, 0.002, 300, seed=0, save_every=500).values
    assert np.median(paths[:, 12:]) == pytest.approx(np.median(data.values), rel=0.25)
    sl.save(result, tmp_path / "fit.json")
    assert str(sl.load(tmp_path / "fit.json")) == str(result)


@pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
def test_its_likelihood_is_the_lognormal_one():
    values = np.exp(relaxing())
    data = sl.Trajectories(values, dt=0.1)
    result = sl.learn(data, sl.Polynomial(1), sl.Polynomial(0), transform="log", sparse=False)
    logs = np.log(values)
    medians = np.exp(logs[:-1] + 0.1 * result["f"](logs[:-1]))
    exact = stats.lognorm.logpdf(values[1:], np.sqrt(0.1 * result["Sigma"](0.0)), scale=medians).sum()
    assert result.loglik == pytest.approx(exact) == sl.metrics.loglik(result, data)
    assert sl.compare(result, sl.learn(data, sl.Polynomial(1), sl.Polynomial(0))).bic.idxmin() == 0


@pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
def test_only_the_amount_is_transformed():
    weather = relaxing(seed=1)
    logs = relaxing(force=lambda t: 0.4 * np.append(0, weather[:-1]))
    data = sl.Trajectories(np.column_stack([weather, np.exp(logs)]), dt=0.1, names=["weather", "flow"])
    result = sl.learn(data, auto=True)
    assert result.alternatives.index[0] == "a logarithm of flow"
    assert result.table().value["f_flow[weather]"] == pytest.approx(0.4, abs=0.2)
    assert_declares_itself(result, [[-1.0, 0.5], [1.0, 3.0]])
    runs = np.array([run.values for run in sl.resimulate(result, data)])
    assert runs[..., 0].min() < 0 < runs[..., 1].min()
    # The likelihood is that of the logarithms, less the change of variables in one column.
    lean = {"drift": sl.Polynomial(1), "diffusion": sl.Polynomial(0), "sparse": False}
    by_hand = sl.learn(sl.Trajectories(np.column_stack([weather, logs]), dt=0.1), **lean)
    assert sl.learn(data, transform="log", **lean).loglik == pytest.approx(by_hand.loglik - logs[1:].sum())


def test_a_sharp_season_gets_more_harmonics():
    values = relaxing(force=lambda t: 2 * np.sin(2 * np.pi * t / 5) + 2 * np.cos(8 * np.pi * t / 5))
    result = sl.learn(sl.Trajectories(values, dt=0.1), auto=True)
    assert "seasons of 4 harmonics" in result.alternatives.index[0]
    table = result.table().value
    assert np.hypot(
        *(table.get(f"season[{wave}(8*pi*t/period)]", 0) for wave in ("sin", "cos"))
    ) == pytest.approx(2, abs=0.3)
    assert result.alternatives.gain.round(6).is_unique


@pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
def test_a_season_of_four_steps_has_one_harmonic():
    result = sl.learn(sl.Trajectories(relaxing(), dt=0.1), sl.Polynomial(1), period=0.4, sparse=False)
    assert sum(row.startswith("season") for row in result.table().index) == 2


@pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
def test_a_wide_error_of_a_logarithm_stays_positive():
    data = sl.Trajectories(np.exp(relaxing() + np.random.default_rng(1).normal(size=2000)), dt=0.1)
    result = sl.learn(data, sl.Polynomial(1), sl.Polynomial(0), transform="log", errors="fitted")
    logs = np.log(sl.simulate(result.model, 1.0, 20, 0.005, 500, seed=0, save_every="last").values)
    assert logs.var() == pytest.approx(np.log(data.values).var(), rel=0.25)


@pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
def test_a_switch_has_no_powers():
    switch = (np.arange(2000) // 100 % 2).astype(float)
    data = sl.Trajectories(
        np.column_stack([relaxing(force=lambda t: np.roll(switch, 1)), switch]), 0.1, names=["x", "u"]
    )
    terms = sl.learn(data, inputs=["u"], sparse=False).table().index
    assert "f[u*x**2]" in terms and not any("u**" in term for term in terms)


def test_a_trend():
    result = sl.learn(sl.Trajectories(relaxing(force=lambda t: 0.03 * t), dt=0.1), auto=True)
    assert "a trend" in result.alternatives.index[0]
    assert_declares_itself(result, [[0.0], [5.0]])


def test_a_column_that_drives_and_a_hostile_name():
    levels = np.random.default_rng(1).normal(size=20).repeat(100)
    values = np.column_stack([levels, relaxing(force=lambda t: 2 * np.roll(levels, 1))])
    result = sl.learn(sl.Trajectories(values, dt=0.1, names=["import", "x');1/0#"]), auto=True)
    assert result.alternatives.index[0] == "inputs"
    assert result.table().value["f[import]"] == pytest.approx(2, abs=0.3)
    assert_declares_itself(result, [[0.0, 1.0]])


def test_known_errors():
    random = np.random.default_rng(2)
    errors = random.uniform(0.2, 0.8, 1000)
    table = {
        "time": 0.1 * np.arange(1000),
        "x": relaxing(1000) + errors * random.normal(size=1000),
        "x_err": errors,
    }
    result = sl.learn(data := sl.read(pd.DataFrame(table)), auto=True)
    assert result.alternatives.index[0] == "known errors"
    assert result.table().value["Sigma[1]"] == pytest.approx(1, abs=0.3)
    assert sl.resimulate(result, data, 1)[0].values.shape == data.values.shape


def test_tracks_are_a_persistent_walk_whose_speeds_differ():
    sizes = np.exp(0.6 * np.random.default_rng(0).normal(size=(30, 1, 1)))
    axes = [
        linear_paths([[0, 1], [-1e-4, -1]], np.diag([0, 1]), 0.2, 100, 30, seed)[..., :1] for seed in (1, 2)
    ]
    data = sl.Trajectories(sizes * np.concatenate(axes, axis=2) + 500, dt=0.2)
    result = sl.learn(data, auto=True)
    assert result.alternatives.index[0] == "inertia, effects and no dependence on position"
    assert result["size_sigma"].value == pytest.approx(0.6, abs=0.2)
    assert_declares_itself(result, None)
    assert len(sl.plot.overview(result, data).axes) >= 7


def test_regimes():
    random = np.random.default_rng(0)
    sizes = np.where(np.cumsum(random.random(1500) < 0.02) % 2, 3, 0.5)
    result = sl.learn(
        sl.Trajectories(np.round(np.cumsum(sizes * random.normal(size=1500)), 1), dt=1), auto=True
    )
    assert result.alternatives.index[0] == "regimes"
    assert_declares_itself(result, None)


def test_a_velocity_with_calm_spells():
    random = np.random.default_rng(0)
    sizes = np.where(np.cumsum(random.random(10_000) < 0.003) % 2, 2, 0.4)
    velocities = signal.lfilter([0.02**0.5], [1, -0.98], sizes * random.normal(size=10_000))
    data = sl.Trajectories(with_errors(0.02 * velocities.cumsum()[::10], 0.02, 0), dt=0.2)
    table = sl.learn(data, inertia=True, regimes=2).table().value
    assert [table["Sigma_0[1]"], table["Sigma_1[1]"]] == pytest.approx([0.16, 4], rel=0.3)


@pytest.mark.filterwarnings("ignore:A rival formula")
def test_a_random_walk_is_not_pulled_to_its_trend():
    times = np.arange(600)
    walks = np.random.default_rng(0).normal(size=(5, 600)) + 0.002 * times
    results = [sl.learn(sl.Trajectories(walk.cumsum(), dt=1), auto=True) for walk in walks]
    assert all(result.model.drift[0].diff(*result.model.state) >= 0 for result in results)


def test_a_stray_beside_a_gap():
    values = relaxing(300)
    values[[99, 201]], values[[100, 200]] = np.nan, 40
    assert sl.learn(sl.Trajectories(values, dt=1), robust=True).stray_points().time.tolist() == [100, 200]


def test_slow_paths_that_last_longer_are_resimulated_as_slow():
    random = np.random.default_rng(0)
    sizes = np.exp(random.normal(size=60))
    data = sl.Trajectories([s * random.normal(size=int(10 + 30 / s)).cumsum() for s in sizes], dt=1)
    runs = sl.resimulate(sl.learn(data, homogeneous=True, effects="noise"), data)
    steps = [np.nanstd(np.diff(run.values, axis=1)) for run in (data, *runs)]
    assert np.median(steps[1:]) == pytest.approx(steps[0], rel=0.15)


def test_a_periodic_state():
    angles = fine_steps(lambda x: (0.8 - np.sin(x),), lambda x: (1.0,), np.zeros((4, 1)), 0.05, 2000, 0, 5)
    result = sl.learn(sl.Trajectories(angles % (2 * np.pi), dt=0.05), auto=True)
    assert result.model.bounds[result.model.state[0]] == pytest.approx((0, 2 * np.pi))
    assert result["f"]([0.0, np.pi / 2]) == pytest.approx([0.8, -0.2], abs=0.25)
    assert_declares_itself(result, [[1.0]])


@pytest.fixture(scope="module")
def crowd():
    random = np.random.default_rng(0)
    frames = [random.normal(size=(20, 2))]
    for _ in range(4000):
        gaps = frames[-1][:, None] - frames[-1]
        distances = np.linalg.norm(gaps, axis=2, keepdims=True) + np.eye(20)[..., None]
        force = (2 * np.maximum(1 - distances, 0) * gaps / distances).sum(axis=1) - 0.5 * frames[-1]
        frames.append(frames[-1] + 0.005 * force + 0.5 * 0.005**0.5 * random.normal(size=(20, 2)))
    return sl.Trajectories(np.array(frames)[None], dt=0.005)


@pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
def test_a_crowd_in_a_trap(crowd):
    assert "interactions=True" in str(sl.learn(crowd))
    result = sl.learn(crowd, interactions=True)
    assert result["phi"](0.5) == pytest.approx(-1, rel=0.15) and result["phi"](5.0) == 0
    assert result.table().value["f_x[x]"] == pytest.approx(-0.5, rel=0.15)
    chosen = sl.learn(crowd, auto=True)
    assert str(chosen).startswith("The particles repel each other within a distance of")
    assert_declares_itself(chosen, [[0.0, 0.0], [0.3, 0.1], [1.0, -2.0]])


@pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
def test_a_steep_force_is_a_sum_of_exponentials():
    def force(r):
        return 0.1 / (r + 0.05) ** 2

    random = np.random.default_rng(0)
    frames = [random.normal(size=(12, 2))]
    for _ in range(8000):
        gaps = frames[-1][:, None] - frames[-1]
        distances = np.linalg.norm(gaps, axis=2, keepdims=True) + np.eye(12)[..., None]
        drift = (force(distances) * gaps / distances).sum(axis=1) - frames[-1]
        frames.append(frames[-1] + 0.005 * drift + 0.5 * 0.005**0.5 * random.normal(size=(12, 2)))
    result = sl.learn(sl.Trajectories(np.array(frames)[None], dt=0.005), interactions=True)
    points = np.array([0.05, 0.1, 0.2, 0.4])
    assert "exp(" in str(result.model) and -result["phi"](points) == pytest.approx(force(points), rel=0.2)


@pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
def test_a_crowd_with_smooth_accelerations_gets_an_effective_model():
    random = np.random.default_rng(0)
    places, speeds, pushes, frames = 2 * random.normal(size=(20, 2)), np.zeros((20, 2)), np.zeros((20, 2)), []
    for _ in range(6000):
        gaps = places[:, None] - places
        distances = np.linalg.norm(gaps, axis=2, keepdims=True) + np.eye(20)[..., None]
        force = (4 * np.maximum(1 - distances, 0) * gaps / distances).sum(axis=1) - 0.5 * places - speeds
        pushes = 0.9 * pushes + 0.7 * random.normal(size=(20, 2))
        speeds = speeds + 0.01 * (force + pushes)
        frames.append(places := places + 0.01 * speeds)
    data = sl.Trajectories(np.array(frames)[None, ::2], dt=0.02)
    result = sl.learn(data, interactions=True, inertia=True)
    assert "an effective model" in str(result)
    assert result["phi"](0.5) == pytest.approx(-2, rel=0.4)
    assert not {"unstable", "spread"} & set(result.diagnostics.flags)


@pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
def test_particles_enter_and_leave_when_they_did(crowd):
    values = crowd.values[:, :300].copy()
    values[0, :100, 3], values[0, 200:, 5] = np.nan, np.nan
    data = sl.Trajectories(values, dt=0.005)
    (again,) = sl.resimulate(sl.learn(crowd, interactions=True), data, 1)
    assert np.array_equal(np.isnan(again.values), np.isnan(values))
    assert again.values[0, 100, 3] == pytest.approx(values[0, 100, 3])
    assert not np.allclose(again.values[0, 150], values[0, 150])


def test_resimulations_keep_the_starts_times_and_gaps():
    values = [relaxing(count, seed=count) for count in (300, 500)]
    values[1][:3], values[0][100:120] = np.nan, np.nan
    times = [0.1 * np.arange(300), 7 + 0.1 * np.arange(500)]
    data = sl.Trajectories(values, times=times, names="z")
    result = sl.learn(data)
    first, second = sl.resimulate(result, data, 2)
    assert first.names == ("z",) and np.array_equal(first.times, data.times, equal_nan=True)
    assert np.array_equal(np.isnan(first.values), np.isnan(data.values))
    assert first.values[1, 3] == data.values[1, 3] and first.values[1, 4] != second.values[1, 4]
    assert np.array_equal(sl.resimulate(result, data, 2)[1].values, second.values, equal_nan=True)


@pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
def test_a_model_that_blows_up_is_flagged_without_auto():
    # Only the paths that stayed inside are recorded, so the fit is right among the data and explodes beyond.
    values = fine_steps(
        lambda x: (np.clip(x**3 - x, -9, 9),), lambda x: (0.6,), np.zeros((400, 1)), 0.01, 1000, 0, 1
    )
    data = sl.Trajectories(values[abs(values).max(axis=(1, 2)) < 1.3], dt=0.01)
    x = sp.Symbol("x")
    exploding = sl.fit(sl.SDE({x: (x**3 - x) * sl.dt + sp.Symbol("s") * sl.wiener("W")}), data)
    lost = np.isnan(sl.resimulate(exploding, data, 1)[0].values[..., 0])
    assert 0 < lost[:, -1].mean() < 1 and (np.diff(lost.astype(int)) >= 0).all()
    sunspots = sl.read(ROOT / "tutorials" / "data" / "sunspots.csv")
    assert {"unstable", "domain"} & set(sl.learn(sunspots, inertia=True).diagnostics.flags)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"transform": "log"}, "has no log"),
        ({"transform": "exp"}, "transform must be one of"),
        ({"period": -1}, "period must be a positive number"),
        ({"interactions": True}, "needs particles"),
        ({"errors": "known"}, "needs a column of positive errors"),
        ({"inertia": True, "jumps": True}, "use regimes=2"),
        ({"inputs": ["x"]}, "some, but not all"),
        ({"transform": "log", "bounds": {"x": (0, 1)}}, "not supported with transform="),
    ],
)
def test_bad_moves_are_refused(options, words):
    with pytest.raises(sl.SdelangError, match=words):
        sl.learn(sl.Trajectories(relaxing(100), dt=0.1), **options)


def test_a_column_of_two_values_is_an_input():
    random = np.random.default_rng(0)
    on, x = random.integers(2, size=2000).astype(float), np.zeros(2000)
    for k in range(1999):
        x[k + 1] = 0.9 * x[k] + 0.2 * on[k] + 0.1 * random.normal()
    result = sl.learn(sl.Trajectories(np.column_stack([x, on]), dt=1, names=["x", "on"]), auto=True)
    assert [state.name for state in result.model.state] == ["x"]
    assert "driven by on" in str(result)


def test_prices_that_move_together_are_no_track():
    steps = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 600)
    result = sl.learn(sl.Trajectories(100 * np.exp(0.06 * steps.cumsum(axis=0)), dt=1), auto=True)
    assert result._scale.transform == "log"
    covariance = np.array(result._scale.model.covariance, dtype=float)
    assert covariance[0, 1] / covariance[0, 0] == pytest.approx(0.6, abs=0.1)


def test_dated_tracks_with_a_rare_repeated_time_need_no_flag(tmp_path):
    random, lines = np.random.default_rng(0), ["storm,time,x"]
    for k in range(30):
        times = 25 * k + np.arange(20 + 20 * (k % 2))
        times[5] -= k in (3, 8)
        walk = random.normal(size=len(times)).cumsum()
        lines += [f"s{k},{time},{x}" for time, x in zip(times, walk, strict=True)]
    (tmp_path / "storms.csv").write_text("\n".join(lines))
    data = sl.read(tmp_path / "storms.csv")
    assert len(data) == 30
    assert "2 times are repeated" in " ".join(sl.learn(data, auto=True).notes)


def test_sessions_are_cut_apart_and_the_fit_remembers_it(tmp_path):
    random = np.random.default_rng(0)
    sessions = signal.lfilter([1], [1, -np.exp(-0.1)], random.normal(size=(8, 400)))[:, 100:]
    data = sl.Trajectories(sessions.ravel(), times=(1e5 * np.arange(8)[:, None] + np.arange(300)).ravel())
    sl.save(sl.learn(data, auto=True), tmp_path / "fit.json")
    result = sl.load(tmp_path / "fit.json")
    assert "data.split(10)" in " ".join(result.notes)
    assert float(result.model.drift[0].diff(result.model.state[0])) == pytest.approx(-0.1, abs=0.03)
    run = sl.resimulate(result, data, 1)[0]
    assert run.values.shape == data.values.shape
    assert run.values.std() == pytest.approx(sessions.std(), rel=0.2)
    assert sl.metrics.loglik(result, data) == sl.metrics.loglik(result, data.split(10))
    assert sl.forecast(result, data, 5).samples.shape[0] == 1
