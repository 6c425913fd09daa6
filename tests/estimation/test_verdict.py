"""Faults that are easy to miss, sound data that are easy to doubt, and ordinary things that must not be refused."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import linalg, signal
from systems import OU, a, assert_recovers, b, c, dW, heat, k, ornstein_uhlenbeck, s, x

import sdelang as sl
from sdelang import dt
from sdelang.estimation.estimators.maximum_likelihood import MaximumLikelihood

r, u, e = *sp.symbols("r u"), sl.normal("e")
TRAP = sl.SDE({x: k * (c - x) * dt + s * dW})
quietly = pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")


@quietly
def test_short_tracks_with_centres_of_their_own_are_flagged():
    def flags(seed, spread):
        centres = spread * np.random.default_rng([seed, 1]).normal(size=(200, 1, 1))
        return sl.fit(
            TRAP, sl.Trajectories(ornstein_uhlenbeck(1, 1, 0.05, 40, 200, seed) + centres, dt=0.05)
        ).diagnostics.flags

    assert sum("paths" in flags(seed, 1.5 * 0.5**0.5) for seed in range(10)) >= 9
    assert sum("paths" in flags(seed, 0) for seed in range(10)) <= 1


def test_identical_trials_between_absorbing_walls_do_not_differ():
    fine = np.random.default_rng(0).normal(0.8e-3, 1e-3**0.5, (600, 5000)).cumsum(axis=1)
    fine[np.maximum.accumulate(abs(fine) >= 1, axis=1)] = np.nan
    data = sl.Trajectories(np.pad(fine[:, 9::10], ((0, 0), (1, 0)))[..., None], dt=0.01)
    result = sl.fit(sl.SDE({x: a * dt + s * dW}, bounds={x: (-1, 1)}, walls="absorb"), data)
    assert result.diagnostics.clean
    assert_recovers(result, {a: 0.8, s: 1})


def test_a_missing_term_is_named_with_what_it_does():
    data = sl.Trajectories(ornstein_uhlenbeck(1, 1, 0.02, 10_000, 1, 0) + 1.6, dt=0.02)
    weak = sl.Trajectories(data.values[:, :2500] - 0.6, dt=0.02)
    assert "seems to lack a term like" in sl.fit(OU, weak).diagnostics.advice[0]
    assert sl.fit(TRAP, weak).diagnostics.clean


def test_the_number_that_differs_between_paths_is_named():
    paths = [ornstein_uhlenbeck(rate, 1, 0.02, 5000, 1, seed)[0] for seed, rate in enumerate((0.5, 1, 2, 3))]
    assert "The paths differ in k by" in sl.fit(OU, sl.Trajectories(paths, dt=0.02)).diagnostics.advice[0]


def ring(count, step, tails=None, seed=0):
    """Return 12 linear states, each driven by the one before, and their matrix."""
    matrix, random = np.roll(np.eye(12), 1, axis=0) * 0.8 - np.eye(12), np.random.default_rng(seed)
    kicks = random.normal(size=(count, 12)) if tails is None else random.standard_t(tails, (count, 12))
    kicks = kicks @ linalg.expm(matrix * step / 2).T * step**0.5
    values, forward = np.zeros((count, 12)), linalg.expm(matrix * step)
    for n in range(1, count):
        values[n] = forward @ values[n - 1] + kicks[n]
    return values, matrix


@quietly
def test_scattered_missing_cells_are_bridged():
    values, matrix = ring(10_000, 0.02)
    values[np.random.default_rng(1).random(values.shape) < 0.1] = np.nan
    result = sl.learn(data := sl.Trajectories(values, dt=0.02), sl.Polynomial(1))
    assert "Only 8% of the increments are whole" in str(result)
    drift, noise = sl.evaluate(result.model, np.eye(12))
    np.testing.assert_array_equal(drift.T != 0, matrix != 0)
    np.testing.assert_allclose(noise[0].diagonal(), 1, atol=0.06)
    assert sl.metrics.loglik(result, data) == pytest.approx(result.loglik, abs=1)


@quietly
def test_a_fit_of_many_states_checks_what_the_others_do():
    plain, heavy = (
        sl.learn(sl.Trajectories(ring(10_000, 0.02, tails)[0], dt=0.02), sl.Polynomial(1))
        for tails in (None, 5)
    )
    relative = [
        np.median(
            [row.stderr / row.value for _, row in fit.table().iterrows() if row["name"].startswith("Sigma")]
        )
        for fit in (plain, heavy)
    ]
    assert relative[0] == pytest.approx(np.sqrt(2 / 10_000), rel=0.1)
    assert relative[1] > 1.5 * relative[0] and "widened" in str(heavy)
    assert plain.diagnostics.clean
    assert (
        "coarse"
        in sl.learn(sl.Trajectories(ring(100_000, 0.07)[0], dt=0.07), sl.Polynomial(1)).diagnostics.flags
    )
    with pytest.raises(sl.ModelError, match="initial names k"):
        sl.learn(sl.Trajectories(ring(1000, 0.02)[0], dt=0.02), sl.Polynomial(1), initial={k: 1})


@pytest.mark.parametrize("digits", [15, 4])
def test_stretches_that_were_filled_in_are_taken_as_gaps(digits):
    values = pd.Series(ornstein_uhlenbeck(1, 1, 0.02, 4000, 1, 0).ravel())
    untouched = sl.fit(OU, sl.Trajectories(values.round(digits).to_numpy(), dt=0.02))
    values[(np.arange(4000) + 110) % 200 < 20] = np.nan
    result = sl.fit(OU, sl.Trajectories(values.interpolate().round(digits).to_numpy(), dt=0.02))
    assert "400 values lie on straight lines" in result.notes[0] and not untouched.notes
    assert result[s].value == pytest.approx(
        sl.fit(OU, sl.Trajectories(values.to_numpy(), dt=0.02))[s].value, rel=1e-3
    )


def test_a_negative_diffusivity_is_not_clean():
    growing = signal.lfilter([1], [1, -1.004], np.random.default_rng(0).normal(size=(500, 4)), axis=0)
    with pytest.warns(sl.SdelangWarning, match="ill-posed"):
        result = sl.fit(heat(a, 4, s), sl.Trajectories(growing, dt=0.01))
    assert result.diagnostics.flags[0] == "ill-posed"


@quietly
def test_an_outbreak_does_not_wrap_around_and_its_forecast_follows_the_printed_model(measured):
    data = sl.read(measured / "published" / "Measles_Consett_1948.csv")
    result = sl.learn(data)
    assert "wrapped" not in result.diagnostics.flags and not any(result.model.drift)
    futures = sl.forecast(result, data, 10).samples[0, :, -1, 0]
    assert futures.std() == pytest.approx(np.sqrt(10 * float(result.model.covariance[0])), rel=0.1)


@quietly
def test_a_scan_with_walls_is_the_fit_in_memory(tmp_path):
    data = sl.Trajectories(abs(ornstein_uhlenbeck(1, 1, 0.01, 3000, 3, 0)), dt=0.01)
    for n in range(3):
        data[n].to_parquet(tmp_path / f"{n}.parquet")
    model = sl.SDE({x: -k * x * dt + s * dW}, bounds={x: (0, None)}, walls="reflect")
    whole, scanned = (sl.fit(model, given) for given in (data, sl.scan(tmp_path / "*.parquet")))
    np.testing.assert_allclose(scanned.table().value, whole.table().value, rtol=1e-9)
    assert scanned.notes == whole.notes


@quietly
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_dropped_term_is_tested_by_a_refit(seed):
    matrix, random = np.array([[-1.0, 1], [0, -1]]), np.random.default_rng(seed)
    both = linalg.expm(0.1 * np.block([[-matrix, np.diag([0, 4.0])], [0 * matrix, matrix.T]]))
    forward, states = both[2:, 2:].T, np.zeros((4, 1100, 2))
    for n in range(1, 1100):
        states[:, n] = (
            states[:, n - 1] @ forward.T
            + random.normal(size=(4, 2)) @ np.linalg.cholesky(forward @ both[:2, 2:]).T
        )
    data = sl.Trajectories(states[:, 100:, :1] + 0.02 * random.normal(size=(4, 1000, 1)), dt=0.1)
    truth = sl.SDE({x: (u - x) * dt, u: -u * dt + 2 * dW}, observe={x: x + 0.02 * e})
    result = sl.learn(data, memory=True)
    assert result.model.drift[0].has(x)
    # A library that is not linear takes one more point of each path as given.
    assert result.loglik > sl.metrics.loglik(truth, data) - 4 * 2 - 3


@quietly
@pytest.mark.slow
def test_moment_conditions_that_never_settle_are_refused(measured):
    with pytest.raises(sl.FitError, match="no values of the unknowns match the data"):
        sl.learn(sl.read(measured / "newcomers" / "co2.txt"), coarse=True, noisy=True)


def test_a_fit_that_breaks_down_says_so(monkeypatch):
    monkeypatch.setattr(MaximumLikelihood, "estimate", lambda *_: np.linalg.inv(np.zeros((2, 2))))
    with pytest.raises(sl.FitError, match=r"broke down.*initial="):
        sl.fit(TRAP, sl.Trajectories(ornstein_uhlenbeck(1, 1, 0.05, 200, 1, 0), dt=0.05))


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: sl.ParticleSystem({x: dW}, walls="reflect"), "walls= is not supported.*steep force"),
        (lambda: sl.ParticleSystem({x: u * dt + dW}, inputs=[u]), r"inputs= is not supported.*sl\.t"),
        (lambda: sl.SDE({x: sp.IndexedBase("K")[0] * dW}), r'sympy.symbols\("K:3"\)'),
    ],
)
def test_what_cannot_be_declared_gets_a_way_out(declare, message):
    with pytest.raises(sl.ModelError, match=message):
        declare()


def test_several_readings_at_one_time():
    values = ornstein_uhlenbeck(1, 1, 0.2, 1000, 1, 0).ravel().repeat(2) + 0.3 * np.random.default_rng(
        1
    ).normal(size=2000)
    data = sl.read(pd.DataFrame({"t": 0.2 * np.arange(1000).repeat(2), "x": values}))
    assert "1,000 repeated times" in str(data)
    result = sl.fit(sl.SDE({x: -k * x * dt + s * dW}, observe={x: x + r * e}), data)
    assert_recovers(result, {k: 1, s: 1, r: 0.3})
    # The mean of two readings holds all that they say of the state.
    means = sl.Trajectories(values.reshape(-1, 2).mean(axis=1), dt=0.2)
    halved = sl.SDE({x: -k * x * dt + s * dW}, observe={x: x + result[r].value / 2**0.5 * e})
    assert result[k].value == pytest.approx(sl.fit(halved, means)[k].value, rel=2e-3)
    with pytest.raises(sl.DataError, match=r"repeated.*observe="):
        sl.fit(OU, data)


@pytest.mark.parametrize("method", ["likelihood", "filter"])
def test_an_input_that_is_constant_along_each_path(method):
    doses = np.arange(10)[:, None, None] + np.zeros((10, 200, 1))
    values = np.dstack([ornstein_uhlenbeck(1, 1, 0.05, 200, 10, 0) + doses, doses])
    frame = sl.Trajectories(values, dt=0.05, names=["x", "u"]).to_frame().rename(columns={"path": "id"})
    data = sl.read(frame)
    assert data.names == ("x",)
    assert_recovers(
        sl.fit(sl.SDE({x: (b * u - k * x) * dt + s * dW}, inputs=[u]), data, method=method),
        {b: 1, k: 1, s: 1},
    )


@pytest.mark.slow
@pytest.mark.parametrize("drift", [-k * x, -k * 50 * sp.sin(x / 50)], ids=["linear", "nonlinear"])
def test_quarterly_means_on_a_monthly_grid(drift):
    quarters = ornstein_uhlenbeck(0.2, 1, 0.02, 150 * 600, 1, 0).reshape(600, 150).mean(axis=1)
    months = np.full(1800, np.nan)
    months[2::3] = quarters
    monthly, quarterly = (sl.SDE({x: drift * dt + s * dW}, observe={x: sl.exposure(x, n)}) for n in (3, 1))
    result, same = (
        sl.fit(monthly, sl.Trajectories(months, dt=1)),
        sl.fit(quarterly, sl.Trajectories(quarters, dt=3)),
    )
    assert_recovers(result, {k: 0.2, s: 1})
    assert np.all(abs(result.table().value - same.table().value) < 0.3 * same.table().stderr)
    paths = [
        sl.simulate(m.subs({k: 0.2, s: 1}), 0, 30, 0.05, seed=0, save_every=n)
        for m, n in ((monthly, 20), (quarterly, 60))
    ]
    np.testing.assert_allclose(paths[0].values[:, ::3], paths[1].values, atol=1e-9)
    assert np.isfinite(sl.smooth(result, sl.Trajectories(months, dt=1)).mean.values[0, 2:]).all()
