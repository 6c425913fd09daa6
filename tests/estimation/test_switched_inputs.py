"""Held and impulse inputs, on data from the exact transition of a linear model."""

import numpy as np
import pytest
import sympy as sp
from scipy import stats
from systems import dW, k, s, x

import sdelang as sl
from sdelang import dt

b, c, r, heat, dose = sp.symbols("b c r heat dose")
TRUTH, STEP = {k: 1, b: 3, c: 2, s: 0.3}, 0.5
EQUATIONS = {x: (b * heat + c * dose - k * x) * dt + s * dW}
MODEL = sl.SDE(EQUATIONS, inputs={heat: "hold", dose: "impulse"})


def transition(rows, steps):
    """Return the mean and the standard deviation of the next x."""
    decay = np.exp(-steps)
    return (rows[..., 0] + 2 * rows[..., 2]) * decay + 3 * rows[..., 1] * (1 - decay), 0.3 * np.sqrt(
        (1 - decay**2) / 2
    )


def driven(count=2000, uneven=False, dosed=True):
    random = np.random.default_rng(0)
    steps = random.uniform(0.2, 0.8, count) if uneven else np.full(count, STEP)
    rows = np.column_stack(
        [np.zeros(count), random.integers(0, 2, count), dosed * (random.random(count) < 0.1)]
    )
    for n in range(count - 1):
        rows[n + 1, 0] = random.normal(*transition(rows[n], steps[n]))
    times = {"times": np.cumsum(steps) - steps} if uneven else {"dt": STEP}
    return sl.Trajectories(rows[None], names=["x", "heat", "dose"], **times), rows, steps[:-1]


def assert_near_truth(values, stderrs):
    for symbol, truth in TRUTH.items():
        assert values[symbol.name] == pytest.approx(truth, abs=3.5 * stderrs[symbol.name])


@pytest.mark.parametrize("uneven", [False, True])
def test_the_likelihood_is_exact_and_the_fit_finds_the_truth(uneven):
    data, rows, steps = driven(uneven=uneven)
    result = sl.fit(MODEL, data)
    assert_near_truth(result.table().value, result.table().stderr)
    assert result.table().stderr["k"] < 0.02
    exact = stats.norm.logpdf(rows[1:, 0], *transition(rows[:-1], steps)).sum()
    assert sl.metrics.loglik(MODEL.subs(TRUTH), data) == pytest.approx(exact)


def test_a_nonlinear_filter_follows_them_too():
    data, rows, steps = driven(300)
    model = sl.SDE({x: EQUATIONS[x] - 1e-9 * x**3 * dt}, inputs={heat: "hold", dose: "impulse"})
    exact = stats.norm.logpdf(rows[1:, 0], *transition(rows[:-1], steps)).sum()
    assert sl.metrics.loglik(model.subs(TRUTH), data) == pytest.approx(exact, abs=0.2)


def test_blank_doses_are_none_and_smoothing_sees_through_errors():
    data, rows, _ = driven()
    seen = rows + np.outer(np.random.default_rng(1).normal(0, 0.3, len(rows)), [1, 0, 0])
    seen[seen[:, 2] == 0, 2] = np.nan
    data = sl.Trajectories(seen[None], dt=STEP, names=data.names)
    result = sl.fit(
        sl.SDE(EQUATIONS, inputs={heat: "hold", dose: "impulse"}, observe={x: x + r * sl.normal("e")}), data
    )
    assert_near_truth(result.table().value, result.table().stderr)
    assert np.std(sl.smooth(result, data).mean.values[0, :, 0] - rows[:, 0]) < 0.18


@pytest.mark.parametrize("options", [{"method": "filter"}, {"coarse": True}, {}], ids=str)
def test_a_switch_that_is_not_declared_is_flagged(options):
    model = sl.SDE(EQUATIONS, inputs=[heat]).subs({c: 0, dose: 0})
    with pytest.warns(sl.SdelangWarning) as caught:
        result = sl.fit(model, driven(dosed=False)[0], **options)
    assert not result.diagnostics.clean
    assert any('"hold"' in str(warning.message) for warning in caught)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_simulation_holds_the_heat_and_adds_each_dose_at_once(backend):
    if backend == "torch":
        pytest.importorskip("torch")
    inputs = {heat: [1, 0, 0, 1], dose: {0.5: 4}}
    paths = sl.simulate(
        MODEL.subs(TRUTH | {s: 0}), 0, 1.5, 0.001, save_every=500, inputs=inputs, backend=backend
    )
    rows = np.asarray(paths.values[0])
    np.testing.assert_array_equal(rows[:, 1:].T, [[1, 0, 0, 1], [0, 4, 0, 0]])
    np.testing.assert_allclose(rows[1:, 0], transition(rows[:-1], STEP)[0], rtol=2e-3)


@pytest.mark.parametrize("uneven", [False, True])
def test_the_bootstrap_drives_its_replicas_alike(uneven):
    data = driven(300, uneven)[0]
    found = sl.bootstrap(result := sl.fit(MODEL, data), data, 12)
    assert all(abs(found.bias[p]) < 1.5 * result[p].stderr for p in TRUTH)


def test_a_forecast_takes_doses_at_their_times():
    data, rows, _ = driven(41)
    end, inputs = 40 * STEP, {heat: 0, dose: {40.5 * STEP: 5}}
    ahead = sl.forecast(MODEL.subs(TRUTH), data, 1, inputs=inputs)
    expected = rows[-1, 0] * np.exp(-1) + 10 * np.exp(40.5 * STEP - end - 1)
    assert np.ravel(ahead.mean)[-1] == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("drift", [dose * x, dose**2, sp.sign(dose)], ids=str)
def test_an_impulse_that_is_not_simply_added_is_refused(drift):
    with pytest.raises(sl.ModelError, match="may only be added"):
        sl.SDE({x: drift * dt + dW}, inputs={dose: "impulse"})


def test_other_bad_inputs_are_refused():
    with pytest.raises(sl.ModelError, match="one of"):
        sl.SDE(EQUATIONS, inputs={heat: "held"})
    with pytest.raises(sl.SimulationError, match="amounts at times"):
        sl.simulate(MODEL.subs(TRUTH), 0, 1, 0.1, inputs={heat: 1, dose: 5})
