"""Regimes, against sums over all their sequences and data that NumPy made."""

import itertools

import numpy as np
import pytest
import sympy as sp
from scipy import linalg, special, stats
from systems import a, dW, k, s, x

import sdelang as sl
from sdelang import dt

b, r, slow, fast = sp.symbols("b r slow fast")
z = sl.regime("z", [[0, a], [b, 0]])
TWO = sl.SDE({x: z(slow, fast) * dW})
TRUTH = {a: 1, b: 2, slow: 1, fast: 3}
RATES = np.array([[0, 1, 0.5], [2, 0, 0], [0.3, 0.7, 0]])


def switching(count=5000, paths=1, rates=(1, 2), sizes=(1, 3), pulls=(0, 0), seed=0):
    """Return the values and the regimes at steps of 0.01, from five times finer ones."""
    random, (values, regimes) = np.random.default_rng(seed), np.zeros((2, count, paths))
    state, regime = (
        np.zeros(paths),
        (random.random(paths) < (rates[0] + 0.3e-9) / (sum(rates) + 1e-9)).astype(int),
    )
    for step in range(5 * count):
        if step % 5 == 0:
            values[step // 5], regimes[step // 5] = state, regime
        state = state * (1 - 0.002 * np.take(pulls, regime)) + np.take(sizes, regime) * random.normal(
            0, 0.002**0.5, paths
        )
        regime = regime ^ (random.random(paths) < 0.002 * np.take(rates, regime))
    return values.T[..., None], regimes.T


@pytest.fixture(scope="module")
def fitted():
    values, regimes = switching(500, 20)
    return sl.fit(TWO, data := sl.Trajectories(values, dt=0.01)), data, regimes


def near(result, truth, errors=3):
    return all(abs(result[p].value - value) < errors * result[p].stderr for p, value in truth.items())


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("even", [True, False])
def test_the_likelihood_and_the_smoother_are_sums_over_all_sequences(count, even):
    rates, sizes, pulls = RATES[:count, :count], np.array([0.5, 2, 1])[:count], np.array([1, 0, -1])[:count]
    chain, steps = sl.regime("z", rates), np.full(7, 0.3) if even else np.array([3, 1, 4, 1, 5, 2, 6]) / 10
    model = sl.SDE({x: -chain(*pulls) * x * dt + chain(*sizes) * dW})
    values = np.random.default_rng(0).normal(size=8).cumsum()
    data = sl.Trajectories(values, **({"dt": 0.3} if even else {"times": np.append(0, steps.cumsum())}))
    generator, sequences = (
        rates - np.diag(rates.sum(axis=1)),
        np.array(list(itertools.product(range(count), repeat=7))),
    )
    logs = np.log(linalg.expm(1000 * generator)[0, sequences[:, 0]])
    for n, (regimes, step) in enumerate(zip(sequences.T, steps, strict=True)):
        logs += stats.norm.logpdf(
            values[n + 1], values[n] * (1 - pulls[regimes] * step), sizes[regimes] * step**0.5
        )
        logs += np.log(linalg.expm(generator * steps[n - 1])[sequences[:, n - 1], regimes]) if n else 0
    assert sl.metrics.loglik(model, data) == pytest.approx(special.logsumexp(logs), abs=1e-5)
    chances = np.einsum("s,snr->nr", special.softmax(logs), sequences[..., None] == np.arange(count))
    assert sl.smooth(model, data).regimes[0, :7] == pytest.approx(chances, abs=1e-5)


def test_two_sizes_of_noise_are_found_in_order(fitted):
    result, data, regimes = fitted
    assert near(result, TRUTH) and result.diagnostics.clean and result.loglik_stderr == 0
    assert np.mean(sl.smooth(result, data).regimes.argmax(axis=2) == regimes) > 0.95
    assert sl.compare(result, sl.fit(sl.SDE({x: s * dW}), data), data=data).bic.idxmin() == 0
    swapped = sl.fit(TWO, data, initial={slow: 3, fast: 1})
    assert (swapped[slow].value, swapped.loglik) == pytest.approx(
        (result[fast].value, result.loglik), abs=0.01
    )


def test_a_forecast_starts_from_the_last_regime(fitted):
    result, data, regimes = fitted
    spreads = sl.forecast(result, data, 0.05).samples[:, :, -1, 0].std(axis=1) / 0.05**0.5
    assert np.median(spreads[regimes[:, -1] == 0]) < 1.5 < 2.4 < np.median(spreads[regimes[:, -1] == 1])


def test_the_bootstrap_and_the_plots_take_regimes(fitted):
    pytest.importorskip("matplotlib")
    result, data, _ = fitted
    assert sl.bootstrap(result, data, 20).stderr[a] == pytest.approx(result[a].stderr, rel=0.5)
    assert [text.get_text()[:8] for text in sl.plot.fit(result, data).axes[0].get_legend().texts] == [
        "regime 0",
        "regime 1",
    ]
    assert len(sl.plot.states(result, data).axes) == 1 and sl.plot.residuals(result, data).axes


@pytest.mark.slow
def test_errors_of_measurement_and_gaps_are_allowed_for():
    (values, regimes), random = switching(500, 20, pulls=(3, 3), seed=1), np.random.default_rng(5)
    seen = np.where(random.random(values.shape) < 0.05, np.nan, values + random.normal(0, 0.08, values.shape))
    model = sl.SDE({x: -k * x * dt + z(slow, fast) * dW}, observe={x: x + r * sl.normal("e")})
    result = sl.fit(model, data := sl.Trajectories(seen, dt=0.01))
    mean, std = smoothed = sl.smooth(result, data)
    assert near(result, TRUTH | {r: 0.08, k: 3}) and np.nanstd(
        (mean.values - values) / std.values
    ) == pytest.approx(1, abs=0.1)
    assert np.mean(smoothed.regimes.argmax(axis=2) == regimes) > 0.9
    sampled = sl.fit(result.model, data[:2], method="monte-carlo")
    assert sampled.loglik == pytest.approx(
        sl.metrics.loglik(result, data[:2]), abs=1 + 3 * sampled.loglik_stderr
    )


def test_populations_that_never_switch_get_their_shares():
    data = sl.Trajectories(switching(6, 1000, rates=(0, 0))[0], dt=0.01)
    result = sl.fit(sl.SDE({x: sl.regime("z", np.zeros((2, 2)))(slow, fast) * dW}), data)
    assert near(result, {slow: 1, fast: 3, "z_share0": 0.7}) and "never switches" in str(result)


def test_a_rate_may_depend_on_the_state():
    model = sl.SDE({x: -x * dt + sl.regime("z", [[0, a * sp.exp(k * x)], [b, 0]])(slow, fast) * dW})
    data = sl.simulate(model.subs(TRUTH | {k: 0.7}), 0, 20, 0.002, 20, save_every=5, seed=0)
    result = sl.fit(model, data)
    assert near(result, TRUTH | {k: 0.7}) and result[k].stderr < 0.15


def test_learn_finds_each_regime_s_terms():
    result = sl.learn(
        sl.Trajectories(switching(1000, 30, rates=(0.5, 0.5), pulls=(4, 0))[0], dt=0.01), regimes=2
    )
    table = result.table()
    assert list(table.index) == ["rate_0_1", "rate_1_0", "f_0[x]", "Sigma_0[1]", "Sigma_1[1]"]
    assert np.all(abs(table.value - [0.5, 0.5, -4, 1, 9]) < 3 * table.stderr + [0, 0, 0.1, 0.04, 0])


def test_more_regimes_than_the_data_show_are_named():
    with pytest.raises((sl.FitError, sl.SdelangWarning), match="fewer than 2 regimes"):
        sl.fit(TWO, sl.Trajectories(switching(3000, sizes=(1, 1))[0], dt=0.01))


@pytest.mark.parametrize("backend", ["numba", "torch", "export"])
def test_a_simulation_switches_at_the_declared_rates(backend):
    model = sl.SDE({x: sl.regime("z", RATES, start=[0, 0, 1])(0, 1, 2) * dt})
    if backend == "export":
        exec(sl.export(model, "numpy"), module := {})
        values = module["simulate"](0, 1, 0.01, 10_000, seed=0, hidden=True)
    else:
        backend == "torch" and pytest.importorskip("torch")
        values = np.asarray(
            sl.simulate(model, 0, 1, 0.01, 10_000, seed=0, backend=backend, hidden=True).values
        )
    chances = linalg.expm(RATES - np.diag(RATES.sum(axis=1)))[2]
    assert np.bincount(values[:, -1, 1].astype(int)) / 10_000 == pytest.approx(chances, abs=0.015)
    assert values[:, -1, 0] == pytest.approx(0.01 * values[:, :-1, 1].sum(axis=1))
    assert sl.simulate(model, 0, 1, 0.01).names == ("x",)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: sl.regime("z", [[0, 1]]), "square"),
        (lambda: sl.regime("z", [[0, -1], [1, 0]]), "negative"),
        (lambda: sl.regime("z", [[0, 1], [1, 0]], start=[0.5, 0.6]), "sum to 1"),
        (lambda: z(1, 2, 3), "a value for each"),
        (lambda: TWO.subs({a: -1}), "bounds"),
        (lambda: sl.SDE({x: z(1, 2) * sp.Symbol("z") * dW}), "both a regime and a symbol"),
        (lambda: sl.SDE({x: z(1, 2) * sl.regime("y", RATES)(1, 2, 3) * dW}), "one chain"),
        (lambda: sl.ParticleSystem({x: z(1, 2) * dW}), "need an sl.SDE"),
        (lambda: sl.stationary(TWO.subs(TRUTH)), "each path has its own z"),
    ],
)
def test_bad_regimes_are_refused(make, words):
    with pytest.raises(sl.ModelError, match=words):
        make()
