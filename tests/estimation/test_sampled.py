"""Laws of observation and the particle filter, against Kalman's filter, a grid, and data that NumPy made."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from scipy import stats
from systems import a, dB, dW, k, s, v, x

import sdelang as sl
from sdelang import dt

MODELS = Path(__file__).parents[2] / "models"

L, e, f, u, w = sl.laws, *sl.normal("e f"), *sp.symbols("u w")
OU, GRID = {x: -k * x * dt + s * dW}, np.linspace(-4, 4, 401)
COUNTED = sl.SDE(OU, observe={"n": L.Poisson(a * sp.exp(x))})
# Each law, and the same in scipy.
LAWS = {
    "Poisson": (L.Poisson(3 * sp.exp(x)), lambda y: stats.poisson(3 * np.exp(y))),
    "NegativeBinomial": (
        L.NegativeBinomial(3 * sp.exp(x), 2),
        lambda y: stats.nbinom(2, 2 / (2 + 3 * np.exp(y))),
    ),
    "Binomial": (L.Binomial(9, 1 / (1 + sp.exp(-x))), lambda y: stats.binom(9, 1 / (1 + np.exp(-y)))),
    "LogNormal": (L.LogNormal(sp.exp(x), 0.5), lambda y: stats.lognorm(0.5, scale=np.exp(y))),
    "StudentT": (L.StudentT(x, 0.4, 3), lambda y: stats.t(3, y, 0.4)),
    "Normal": (L.Normal(0, sp.exp(x)), lambda y: stats.norm(0, np.exp(y))),
}


def hidden(count, seed=0, step=0.5):
    """Return a stationary path of dx = −x dt + dW."""
    values = np.random.default_rng(seed).normal(0, 0.5**0.5, count)
    for n in range(1, count):
        values[n] = np.exp(-step) * values[n - 1] + np.sqrt(1 - np.exp(-2 * step)) * values[n]
    return values


def on_a_grid(values, law):
    kernel = stats.norm.pdf(GRID, GRID[:, None] * np.exp(-0.5), np.sqrt((1 - np.exp(-1)) / 2)) * 0.02
    weights, total = stats.norm.pdf(GRID, 0, 0.5**0.5) * 0.02, 0.0
    for value in values:
        weights = weights * density(law, value)
        total, weights = total + np.log(weights.sum()), weights / weights.sum() @ kernel
    return total


def density(law, value):
    return law.pmf(value) if hasattr(law.dist, "pmf") else law.pdf(value)


@pytest.fixture(scope="module")
def counts():
    states = hidden(300, 1)
    data = sl.Trajectories(np.random.default_rng(2).poisson(3 * np.exp(states)), dt=0.5)
    return sl.fit(COUNTED, data), data, states


@pytest.mark.parametrize("name", LAWS)
def test_each_law_agrees_with_a_filter_on_a_grid_and_is_simulated(name):
    ours, theirs = LAWS[name]
    values, model = theirs(hidden(60)).rvs(random_state=0), sl.SDE(OU, observe={"y": ours}).subs({k: 1, s: 1})
    result = sl.fit(model, sl.Trajectories(values, dt=0.5))
    assert result.method == "monte-carlo" and 0 < result.loglik_stderr < 0.3
    assert result.loglik == pytest.approx(
        on_a_grid(values, theirs(GRID)), abs=3 * result.loglik_stderr + 0.03
    )
    drawn = sl.simulate(model, 0.3, 1, 1, 3000, seed=0).values[:, 0, 0]
    assert stats.ks_2samp(drawn, theirs(0.3).rvs(3000, random_state=0)).pvalue > 0.01


@pytest.mark.parametrize(
    "model",
    [
        sl.SDE({x: -x * dt + dW}, observe={x: x + 0.01 * e}),
        sl.SDE({x: -x * dt + dW}, observe={x: sl.exposure(x) + 0.3 * e}, start="stationary"),
        sl.SDE({x: (v - x) * dt + dW, v: -v * dt + dW + dB}, observe={x: x}, start={v: L.Normal(0, 1)}),
        sl.SDE({x: (v - x) * dt, v: -v * dt + dB}, observe={"p": x + 0.3 * e, "q": x + v + 0.3 * e + 0.4 * f},
               start="stationary"),
        sl.SDE({x: (u + w - x) * dt + dW}, observe={x: x + 0.3 * e}, inputs={u: "hold", w: "impulse"}, start={x: 1}),
    ],
    ids=["precise", "exposed", "exact", "correlated", "driven"],
)  # fmt: skip
def test_a_linear_model_agrees_with_kalman_within_the_printed_error(model):
    inputs = {u: {0: 1, 7: -1}, w: {3: 2}} if model._template.inputs else None
    values = sl.simulate(
        model, [1] * len(model.state), 12, 0.002, 2, save_every=100, seed=0, inputs=inputs
    ).values.copy()
    values[:, 10:13, 0] = np.nan
    result = sl.fit(model, data := sl.Trajectories(values, dt=0.2), method="monte-carlo", samples=4000)
    exact = sl.fit(model, data)
    assert result.increments == exact.increments
    assert result.loglik == pytest.approx(exact.loglik, abs=3 * result.loglik_stderr + 0.05)


@pytest.mark.slow
def test_counts_are_fitted_smoothed_and_forecast(counts):
    result, data, states = counts
    assert (
        np.all(abs(result.table().value - [3, 1, 1]) < 3 * result.table().stderr) and result.diagnostics.clean
    )
    assert "samples" in str(result) and result.model._template.starts == ()
    mean, std = sl.smooth(result, data)
    assert np.std((mean.values.ravel() - states) / std.values.ravel()) == pytest.approx(1, abs=0.2)
    ahead = sl.forecast(result, data, 10).samples[0, :, -1]
    assert np.all(ahead % 1 == 0) and ahead.mean() == pytest.approx(data.values.mean(), rel=0.15)
    low, high = sl.profile(result, data, a).interval()
    assert high - low == pytest.approx(3.92 * result[a].stderr, rel=0.4)


def test_a_seed_gives_the_same_on_any_number_of_threads(counts, monkeypatch):
    values = []
    for threads in (1, 2, 3):
        for module in ("runtime.threads", "loops.sieve"):
            monkeypatch.setattr(f"sdelang.codegen.{module}.thread_count", lambda threads=threads: threads)
        values.append(
            sl.metrics.loglik(
                counts[0].model, sl.Trajectories(counts[1].values[:, :40], dt=0.5), samples=20_000, seed=3
            )
        )
    assert (
        len(set(values)) == 1
        and sl.metrics.loglik(
            counts[0].model, sl.Trajectories(counts[1].values[:, :40], dt=0.5), samples=20_000, seed=4
        )
        != values[0]
    )


def test_the_checks_see_a_law_that_is_too_narrow():
    data = sl.Trajectories(np.random.default_rng(0).negative_binomial(1, 0.15, 300), dt=0.5)
    model = COUNTED.subs({k: 1, s: 0.3, a: 5})
    assert "variance" in sl.fit(model, data).diagnostics.flags
    with pytest.warns(sl.SdelangWarning, match="weights collapse at 1 observation.*t = 1.5"):
        sl.fit(model, sl.Trajectories([5, 4, 6, 300, 5, 3], dt=0.5))


def test_large_counts_take_the_gaussian_filter_and_small_ones_warn_of_it(counts):
    large = sl.Trajectories(np.random.default_rng(0).poisson(200 * np.exp(0.3 * hidden(300))), dt=0.5)
    assert sl.fit(COUNTED.subs({a: 200}), large).method == "filter"
    with pytest.warns(sl.SdelangWarning, match="by its mean and variance"):
        sl.fit(COUNTED.subs({a: 3}), counts[1], method="filter")


@pytest.mark.slow
def test_learn_finds_a_hidden_volatility():
    logs = 1.2 * hidden(1500, 3, step=0.05)
    result = sl.learn(
        sl.Trajectories(np.cumsum(0.1 * np.exp(logs / 2) * np.random.default_rng(4).normal(size=1500)), dt=1),
        volatility=True,
    )
    for name, truth in {"kappa": 0.05, "sigma": 0.1, "xi": 1.2 * 0.05**0.5}.items():
        assert abs(result[name].value - truth) < 3 * result[name].stderr < 2 * truth


@pytest.mark.slow
def test_the_samples_draw_the_effects():
    random = np.random.default_rng(0)
    means = 4 * np.exp(0.5 * random.normal(size=40))
    data = sl.Trajectories(random.poisson(means[:, None] * np.exp(-0.2 * np.arange(8)))[..., None], dt=1)
    model = sl.SDE(
        {x: -k * x * dt}, observe={"n": L.Poisson(x)}, start={x: u}, effects={u: L.LogNormal(a, w)}
    )
    result = sl.fit(model, data)
    assert np.all(abs(result.table().value - [4, 0.2, 0.5]) < 3 * result.table().stderr)
    assert np.std((result[u].value - means) / result[u].stderr) == pytest.approx(1, abs=0.4)
    assert sl.smooth(result, data[:3]).mean.values[:, 0, 0] == pytest.approx(result[u].value[:3], rel=0.1)


@pytest.mark.parametrize(("value", "words"), [(-1, "n is -1 at path 0, t = 1.5"), (2.5, "whole numbers")])
def test_what_is_no_count_is_refused(value, words):
    with pytest.raises(sl.DataError, match=words):
        sl.fit(COUNTED, sl.Trajectories([1, 2, 0, value, 4, 2], dt=0.5))


def test_an_observation_that_no_sample_explains_is_named():
    model = sl.SDE(OU, observe={"n": L.Binomial(5, 1 / (1 + sp.exp(x)))})
    with pytest.raises(sl.FitError, match=r"No sample can explain the observation at path 0, t = 2\b"):
        sl.fit(model, sl.Trajectories([1, 2, 0, 3, 9, 2, 1, 1], dt=0.5))


def test_bad_options_and_laws_are_refused():
    data = sl.Trajectories(hidden(50), dt=0.5)
    with pytest.raises(sl.ModelError, match="for a particle filter"):
        sl.fit(sl.SDE(OU), data, samples=100)
    with pytest.raises(sl.ModelError, match="cannot weigh y"):
        sl.fit(sl.SDE(OU, observe={"y": x**3}), data, method="monte-carlo")
    with pytest.raises(sl.ModelError, match="Normal, LogNormal, StudentT"):
        sl.SDE(OU, priors={k: L.Poisson(2)})


@pytest.mark.slow
def test_a_short_outbreak_is_not_left_at_the_optimum_of_its_pilot():
    """The counts are from Gillespie's method, with beta = 0.6 and gamma = 0.25."""
    counts = "2 1 3 5 5 8 15 11 15 16 9 18 15 11 14 7 13 8 7 7 4 4 8 4 3 "
    counts += "0 1 1 2 2 1 0 1 0 1 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0"
    model = runpy.run_path(MODELS / "outbreak.py")["candidate"]
    result = sl.fit(model, sl.Trajectories([np.nan, *map(float, counts.split())], dt=1))
    assert [result["beta"].value, result["gamma"].value] == pytest.approx([0.6, 0.25], rel=0.4)


def test_a_record_of_many_passages_takes_a_bounded_stationary_start():
    model = runpy.run_path(MODELS / "heston_prices.py")["candidate"]
    model = model.subs({"mu": 0.05, "kappa": 3, "theta": 0.04, "xi": 1e-3, "rho": 0})
    steps = np.random.default_rng(0).normal(0.03 / 252, 0.2 / 252**0.5, 20_000)
    found = sl.metrics.loglik(model, sl.Trajectories(np.append(0, steps.cumsum()), dt=1 / 252), samples=256)
    assert found == pytest.approx(stats.norm.logpdf(steps, 0.03 / 252, 0.2 / 252**0.5).sum(), abs=2)


@pytest.mark.slow
def test_a_volatility_that_is_also_in_the_drift_is_sampled():
    heston = runpy.run_path(MODELS / "heston_prices.py")
    prices = sl.simulate(heston["model"], heston["x0"], t_end=2, dt=1 / 252, seed=0).values[0, :, 0]
    result = sl.fit(
        heston["candidate"].subs({"mu": 0.05, "kappa": 3, "rho": -0.6}), sl.Trajectories(prices, dt=1 / 252)
    )
    assert result.method == "monte-carlo"
    assert abs(result["xi"].value - 0.4) < 3 * result["xi"].stderr < 0.5
