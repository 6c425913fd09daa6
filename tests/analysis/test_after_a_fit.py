"""Covariances, comparisons, the bootstrap, forecasts and entropy production."""

import io

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from continuous import fine_steps, linear_paths, with_errors
from scipy import stats
from systems import OU, a, dB, dW, k, s, v, x, y

import sdelang as sl
from benchmarks.independent import ornstein_uhlenbeck, traps
from sdelang import dt
from sdelang.cli.main import main
from sdelang.estimation.replicas import replicas

pytestmark = pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
c, r, u, e = *sp.symbols("c r u"), sl.normal("e")
LINE, WALK = sl.SDE({x: (a - k * x) * dt + s * dW}), sl.SDE({x: s * dW})
VALUES = ornstein_uhlenbeck(1, 1, 0.02, 4000, 1, 0) + 2
DATA = sl.Trajectories(VALUES, dt=0.02)


def test_the_covariance_is_that_of_least_squares():
    design, result = np.column_stack([np.ones(3999), VALUES[0, :-1, 0]]), sl.fit(LINE, DATA)
    exact = np.linalg.inv(design.T @ design) * result[s].value ** 2 / 0.02
    np.testing.assert_allclose(
        result.cov_params().loc[["a", "k"], ["a", "k"]], exact * [[1, -1], [-1, 1]], rtol=1e-5
    )
    f = sl.Unknown("f", sl.Polynomial(1))
    other = sl.fit(sl.SDE({x: f(x) * dt + s * dW}), DATA)
    np.testing.assert_allclose(other.cov_params().iloc[1:, 1:], exact, rtol=1e-5)
    slope = np.array([1 / result[k].value, result[a].value / result[k].value ** 2])
    for centre in (result.derived(a / k), other.derived(-f(0) / sp.Symbol("f[x]"))):
        assert centre.value == pytest.approx(result[a].value / result[k].value)
        assert centre.stderr == pytest.approx((slope @ exact @ slope) ** 0.5, rel=1e-5)
    with pytest.raises(sl.ModelError, match="y was not estimated"):
        result.derived(k * y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: sl.learn(DATA),
        lambda: sl.learn(DATA, sl.BSpline(3), sl.Polynomial(0), sparse=False),
        lambda: sl.fit(LINE, DATA, coarse=True),
        lambda: sl.fit(sl.SDE({x: k * (c - x) * dt + s * dW}), traps(0, 10), per_path=[c]),
        lambda: sl.learn(
            sl.Trajectories(linear_paths(-np.eye(12), np.eye(12), 0.02, 5000, 1, 0), dt=0.02),
            sl.Polynomial(1),
        ),
    ],
    ids=["sparse", "splines", "coarse", "per path", "many states"],
)
def test_its_diagonal_is_the_table(make):
    result = make()
    np.testing.assert_allclose(np.diag(result.cov_params()) ** 0.5, result.table().stderr, rtol=1e-4)


def test_compare():
    line, walk = sl.fit(LINE, DATA), sl.fit(WALK, DATA)
    table = sl.compare(line, walk)
    assert list(table.bic) == pytest.approx([line.bic, walk.bic])
    with pytest.raises(sl.FitError, match="different data"):
        sl.compare(line, sl.fit(LINE, sl.Trajectories(2 * VALUES, dt=0.02)))
    with pytest.raises(sl.FitError, match="no likelihood"):
        sl.compare(line, sl.fit(LINE, DATA, noisy=True))


@pytest.mark.slow
def test_compare_on_common_points():
    data = sl.Trajectories(
        linear_paths([[0, 1], [-4, -1]], np.diag([0, 1]), 0.05, 1000, 2, 0)[..., :1], dt=0.05
    )
    fits = (
        sl.fit(OU, data),
        sl.fit(sl.SDE({x: v * dt, v: (-k * x - a * v) * dt + s * dW}, observe={x: x}), data),
    )
    with pytest.raises(sl.FitError, match="Pass data="):
        sl.compare(*fits)
    assert sl.compare(*fits, data=data).bic_above_best[0] > 1000


@pytest.mark.slow
def test_the_bootstrap_finds_the_known_bias_of_a_rate():
    found = sl.bootstrap(result := sl.fit(LINE, DATA), DATA, 400)
    rate = result[k].value
    # 4/T from the length of the record, less k²Δt/2 from its steps.
    assert found.bias[k] == pytest.approx(4 / 80 - rate**2 * 0.01, abs=0.025)
    assert found.stderr["k"] == pytest.approx(result[k].stderr, rel=0.2)
    assert found.interval(0.95)[s][0] < 1 < found.interval(0.95)[s][1]


def test_replicas_have_the_times_and_the_gaps_of_the_data():
    times = [np.cumsum(np.random.default_rng(n).uniform(0.01, 2, n)) for n in (400, 150)]
    paths = [
        np.where(
            np.arange(len(own)) % 7 == 3,
            np.nan,
            np.cumsum(np.diff(own, prepend=0) ** 0.5 * np.random.default_rng(1).normal(size=len(own))),
        )
        for own in times
    ]
    data = sl.Trajectories(paths, times=times)
    result = sl.fit(WALK, data)
    for replica in replicas(result, data, 3, np.random.default_rng(0)):
        np.testing.assert_array_equal(replica.times, data.times)
        np.testing.assert_array_equal(np.isnan(replica.values), np.isnan(data.values))
        scaled = np.diff(replica.values[..., 0]) / np.diff(data.times) ** 0.5
        assert np.nanstd(scaled) == pytest.approx(result[s].value, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: (sl.learn(DATA), DATA),
        lambda: (sl.learn(DATA, sl.BSpline(2), sl.Polynomial(0), sparse=False), DATA),
        lambda: (
            sl.fit(LINE, data := sl.Trajectories(with_errors(VALUES, 0.1, 0), dt=0.02), noisy=True),
            data,
        ),
        lambda: (
            sl.fit(
                sl.SDE({x: (a - k * x) * dt + s * dW}, observe={x: x + r * e}),
                data := sl.Trajectories(with_errors(VALUES, 0.1, 0), dt=0.02),
            ),
            data,
        ),
        lambda: (sl.fit(sl.SDE({x: k * (c - x) * dt + s * dW}), data := traps(0, 10), per_path=[c]), data),
    ],
    ids=["sparse", "splines", "noisy", "filter", "per path"],
)
def test_the_bootstrap_and_a_forecast_follow_the_options_of_a_fit(make):
    result, data = make()
    found, table = sl.bootstrap(result, data, 30), result.table()
    assert list(found.stderr) == list(table.index)
    assert np.median(np.divide(list(found.stderr.values()), table.stderr)) == pytest.approx(1, abs=0.4)
    last = [own[np.isfinite(own)][-1] for own in data.values[..., 0]]
    assert sl.forecast(result, data, 0.05).mean[:, 0, 0] == pytest.approx(last, abs=0.3)


def test_a_forecast_of_a_spring_is_its_transition_law():
    data = sl.Trajectories([[0.0, 2.0], [1.0, 0.5, -1.0]], dt=0.5)
    ahead = sl.forecast(OU.subs({k: 1, s: 1}), data, 2)
    kept = np.exp(-0.5 * np.arange(1, 5))
    np.testing.assert_allclose(ahead.times, [[1, 1.5, 2, 2.5], [1.5, 2, 2.5, 3]])
    np.testing.assert_allclose(
        ahead.quantile(0.95)[..., 0],
        stats.norm(np.outer([2, -1], kept), ((1 - kept**2) / 2) ** 0.5).ppf(0.95),
        atol=0.08,
    )


def test_a_forecast_holds_the_uncertainty_of_the_estimates():
    data = sl.Trajectories(np.random.default_rng(0).normal(size=201).cumsum(), dt=1)
    result = sl.fit(sl.SDE({x: a * dt + dW}), data)
    assert sl.forecast(result, data, 200).samples[0, :, -1].var() == pytest.approx(400, rel=0.2)


@pytest.mark.slow
def test_futures_that_blow_up_do_not_end_the_others():
    barrier, data = sl.SDE({x: (x**3 - x) * dt + 0.6 * dW}), sl.Trajectories([0.0, 0.0], dt=0.1)
    with pytest.warns(sl.SdelangWarning, match="of the futures blow up"):
        ahead = sl.forecast(barrier, data, 5)
    escaped = sl.passage_time(barrier, 0, abs(x) > 5, method="simulation", paths=5000).times < 5
    assert np.isnan(ahead.samples[0, :, -1]).mean() == pytest.approx(escaped.mean(), abs=0.04)
    assert abs(ahead.mean).max() < 0.1
    with pytest.raises(sl.SimulationError, match="blew up"):
        sl.forecast(barrier, sl.Trajectories([3.0, 3.0], dt=0.1), 5)


def test_a_forecast_starts_from_the_filtered_velocity():
    model = sl.SDE({x: v * dt, v: 0.01 * dW}, observe={x: x + 0.1 * e})
    data = sl.Trajectories(with_errors(2.0 * np.arange(50), 0.1, 0), dt=1)
    assert sl.forecast(model, data, 10).mean[0, -1, 0] == pytest.approx(118, abs=0.7)
    assert sl.forecast(model, data, 10, hidden=True).mean[0, -1, 1] == pytest.approx(2, abs=0.06)


def test_a_forecast_with_an_input_and_the_time():
    model = sl.SDE({x: (u + sl.t) * dt + 0.01 * dW}, inputs=[u])
    data = sl.Trajectories([[0, 0], [1, 0], [5, 0]], dt=1, names=["x", "u"])
    assert sl.forecast(model, data, 2, inputs={u: 3}).mean[0, -1] == pytest.approx([5 + 6 + 6], abs=0.06)
    with pytest.raises(sl.SimulationError, match="inputs must give u"):
        sl.forecast(model, data, 2)


@pytest.mark.slow
def test_the_command_forecasts(tmp_path, capsys):
    DATA.to_csv(file := str(tmp_path / "data.csv"))
    sl.save(result := sl.fit(LINE, DATA), saved := str(tmp_path / "fit.json"))
    assert main(["forecast", saved, file, "--horizon", "1", "--level", "0.8"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(table.x_high, sl.forecast(result, DATA, 1).quantile(0.9).ravel())
    assert main(["forecast", saved, file, "--horizon", "1", "--plot", str(tmp_path / "fan.png")]) == 0
    assert (tmp_path / "fan.png").stat().st_size > 5000


def rotor(turning, seed, count=20_000):
    return sl.Trajectories(
        linear_paths([[-1, -turning], [turning, -1]], np.eye(2), 0.01, count, 5, seed), dt=0.01
    )


@pytest.mark.slow
def test_entropy_production_of_a_rotation():
    result = sl.learn(data := rotor(2, 0), sl.Polynomial(1), sl.Polynomial(0))
    for found in (sl.entropy_production(result, data), sl.entropy_production(result)):
        assert found.value == pytest.approx(8, rel=0.1)
        assert 0.1 < found.stderr < 0.5
    assert "entropy production" in sl.plot.current(result, data).axes[0].get_title()


@pytest.mark.slow
def test_no_entropy_is_produced_at_equilibrium():
    model = sl.SDE({x: (x - x**3) * dt + dW, y: -y * dt + dB})
    values = fine_steps(lambda a, b: (a - a**3, -b), lambda a, b: (1, 1), np.zeros((20, 2)), 0.02, 2000, 0, 2)
    found = [sl.entropy_production(model, sl.Trajectories(own, dt=0.02)) for own in values]
    assert sum(abs(own.value) < 2 * own.stderr for own in found) >= 18
    assert abs(np.mean([own.value for own in found])) < 0.15


@pytest.mark.slow
def test_entropy_production_on_a_ring_and_of_a_limit_cycle():
    ring = sl.SDE({x: 2 * dt + dW}, bounds={x: (0, 1)}, walls="periodic")
    data = sl.Trajectories(np.random.default_rng(0).normal(0.004, 0.002**0.5, 500_000).cumsum() % 1, dt=0.002)
    assert sl.entropy_production(ring, data).value == pytest.approx(8, rel=0.1)
    cycle = sl.SDE(
        {x: (x - 2 * y - x * (x**2 + y**2)) * dt + dW, y: (2 * x + y - y * (x**2 + y**2)) * dt + dB}
    )
    assert sl.entropy_production(cycle).value == pytest.approx(
        8 * stats.truncnorm(-1, np.inf, 1).mean(), rel=0.05
    )


def test_entropy_production_with_inertia_is_refused():
    with pytest.raises(sl.ModelError, match="no noise of its own"):
        sl.entropy_production(sl.SDE({x: v * dt, v: (-x - v) * dt + dW}))
