"""Random effects, against closed forms and data that NumPy made."""

import numpy as np
import pytest
import sympy as sp
from scipy import optimize, stats
from systems import c, dW, k, s, x

import sdelang as sl
from sdelang import dt

L, e = sl.laws, sl.normal("e")
m, w, r, V, dose = sp.symbols("m w r V dose")
TRENDS = sl.SDE({x: c * dt + s * dW}, effects={c: L.Normal(m, w)})
DRUG = sl.SDE(
    {x: (dose / V - k * x) * dt},
    observe={x: x + r * e},
    inputs={dose: "impulse"},
    start={x: 0},
    effects={k: L.LogNormal(m, w)},
)


def trends(paths=40, points=6, spread=0.7, seed=0):
    random = np.random.default_rng(seed)
    steps = 1 + spread * random.normal(size=(paths, 1)) + random.normal(size=(paths, points))
    return sl.Trajectories(np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0)])[..., None], dt=1), steps


def patients(paths=30, seed=0):
    random, times = np.random.default_rng(seed), np.array([0, 0.5, 1, 2, 4, 6, 9.0])
    rates = 0.3 * np.exp(0.4 * random.normal(size=(paths, 1)))
    levels = 100 / 20 * np.exp(-rates * times) + 0.2 * random.normal(size=(paths, len(times)))
    values = np.stack([np.where(times > 0, levels, np.nan), 0 * levels + 100 * (times == 0)], axis=-1)
    return sl.Trajectories(values, times=times, names=["x", "dose"]), rates.ravel()


@pytest.fixture(scope="module")
def dosed():
    data, rates = patients()
    return sl.fit(DRUG, data), data, rates


def test_a_linear_model_is_the_analysis_of_variance():
    data, steps = trends()
    result, (paths, points), means = sl.fit(TRENDS, data), steps.shape, steps.mean(axis=1)
    within, total = steps.var(axis=1, ddof=1).mean(), means.var()
    between = total - within / points
    assert [result[p].value for p in (m, s, w)] == pytest.approx(
        [means.mean(), within**0.5, between**0.5], abs=2e-3
    )
    law = stats.multivariate_normal(np.full(points, means.mean()), between + within * np.eye(points))
    assert result.loglik == pytest.approx(law.logpdf(steps).sum(), abs=1e-3)
    assert sl.metrics.loglik(result.model, data) == pytest.approx(result.loglik, abs=1e-3)
    of_within = 2 * within**2 / (paths * (points - 1))
    errors = [
        total / paths,
        of_within / 4 / within,
        (2 * total**2 / paths + of_within / points**2) / 4 / between,
    ]
    assert [result[p].stderr for p in (m, s, w)] == pytest.approx(np.sqrt(errors), rel=0.01)
    assert result[c].value == pytest.approx(means.mean() + between / total * (means - means.mean()), abs=3e-3)
    assert (result[c].mean, result[c].spread) == pytest.approx((result[m].value, result[w].value))
    assert list(result) == ["m", "s", "w"] and result.diagnostics.clean


def test_an_effect_is_dropped_by_fixing_its_spread():
    model = sl.SDE({x: c * dt + s * dW}, effects={c: L.Normal(m, w), s: L.LogNormal(1, r)})
    data = trends()[0]
    assert sl.fit(model.subs({r: 0}), data).loglik == pytest.approx(
        sl.fit(TRENDS.subs({s: 1}), data).loglik, abs=0.01
    )


def test_a_spread_that_the_data_lack_is_zero():
    data, steps = trends(spread=0, seed=1)
    assert steps.mean(axis=1).var() < steps.var(axis=1, ddof=1).mean() / steps.shape[1]
    result = sl.fit(TRENDS, data)
    assert result[w].value == 0 and 0 < result[w].stderr < 0.5 and "no such spread" in str(result)


def test_a_nonlinear_model_agrees_with_plain_quadrature(dosed):
    result, data, rates = dosed
    levels, times, grid = data.values[:, 1:, 0], data.times[1:], np.linspace(-6, 6, 801)

    def loss(theta):
        volume, median, error, spread = theta
        curves = 100 / volume * np.exp(-median * np.exp(spread * grid[:, None]) * times)
        densities = stats.norm.pdf(levels[:, None], curves, error).prod(axis=2) * stats.norm.pdf(grid)
        return -np.log(densities.sum(axis=1) * (grid[1] - grid[0])).sum()

    best = optimize.minimize(loss, [20, 0.3, 0.2, 0.4], method="Nelder-Mead")
    assert result.loglik == pytest.approx(-best.fun, abs=0.1)
    assert np.all(abs(result.table().value - best.x) < 0.1 * result.table().stderr)
    assert np.std((result[k].value - rates) / result[k].stderr) == pytest.approx(1, abs=0.35)


def test_a_forecast_for_a_new_patient_holds_the_doubt_about_their_effect(dosed):
    result, (data, rates) = dosed[0], patients(200, seed=1)
    early = sl.Trajectories(data.values[:, :2], times=data.times[:2], names=data.names)
    low, high = sl.forecast(result, early, 3.5, inputs={dose: 0}, hidden=True).quantile([0.05, 0.95])[
        :, :, -1, 0
    ]
    truth = 5 * np.exp(-4 * rates)
    assert 0.8 < np.mean((low < truth) & (truth < high)) < 0.98
    assert sl.smooth(result, dosed[1]).mean.values[:, 3, 0] == pytest.approx(
        5 * np.exp(-2 * dosed[2]), abs=0.4
    )


def test_the_bootstrap_draws_new_effects_and_a_profile_brackets_the_spread():
    result = sl.fit(TRENDS, data := trends()[0])
    scatter = sl.bootstrap(result, data, 30).stderr
    assert [scatter[p] for p in (m, w)] == pytest.approx([result[p].stderr for p in (m, w)], rel=0.35)
    low, high = sl.profile(result, data, w).interval()
    assert high - low == pytest.approx(3.92 * result[w].stderr, rel=0.1)


@pytest.mark.slow
def test_a_first_point_that_goes_with_the_effect_is_noticed_and_a_start_mends_it():
    random, values = np.random.default_rng(0), []
    centres = random.normal(2, 1, 400)
    states = centres + random.normal(0, 0.5**0.5, 400)
    for _ in range(6):
        values.append(states)
        states = (
            centres
            + (states - centres) * np.exp(-0.5)
            + random.normal(0, (0.5 * (1 - np.exp(-1))) ** 0.5, 400)
        )
    data, equations = sl.Trajectories(np.transpose(values)[..., None], dt=0.5), {x: k * (c - x) * dt + s * dW}
    result = sl.fit(sl.SDE(equations, effects={c: L.Normal(m, w)}, start="stationary"), data)
    assert np.all(abs(result.table().value - [1, 2, 1, 1]) < 3 * result.table().stderr)
    with pytest.warns(sl.SdelangWarning) as caught:
        sl.fit(sl.SDE(equations, effects={c: L.Normal(m, w)}), data, method="filter")
    assert any("first point as given" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("backend", ["numba", "torch", "export"])
def test_each_path_draws_its_own_effects(backend):
    model = sl.SDE(
        {x: k * dt}, start={x: c}, effects={k: L.LogNormal(2 * sp.exp(c), 0.3), c: L.Normal(1, 0.4)}
    )
    if backend == "export":
        exec(sl.export(model, "numpy"), module := {})
        values = module["simulate"](None, 1, 0.5, 20_000, seed=0)
    else:
        backend == "torch" and pytest.importorskip("torch")
        values = np.asarray(sl.simulate(model, None, 1, 0.5, 20_000, seed=0, backend=backend).values)
    draws = np.array([values[:, 0, 0], np.log(values[:, 2, 0] - values[:, 0, 0])])
    assert values.shape == (20_000, 3, 1)
    assert draws.mean(axis=1) == pytest.approx([1, 1 + np.log(2)], abs=0.015)
    assert np.cov(draws) == pytest.approx(np.array([[0.16, 0.16], [0.16, 0.25]]), abs=0.01)


def test_a_simulation_is_differentiable_by_a_spread():
    torch = pytest.importorskip("torch")
    spread, first = (torch.tensor(value, requires_grad=True, dtype=torch.float64) for value in (0.5, 0.0))
    ends = sl.simulate(
        TRENDS.subs({m: 0, w: spread, s: 0}), first, 1, 0.5, 100, seed=0, backend="torch"
    ).values[:, -1]
    (ends**2).mean().backward()
    assert (spread.grad, first.grad) == pytest.approx((4 * (ends**2).mean().item(), 2 * ends.mean().item()))


def test_each_path_starts_from_its_own_stationary_law():
    model = sl.SDE({x: (c - x) * dt + dW}, effects={c: L.Normal(3, 2)})
    values = sl.simulate(model, "stationary", 3, 0.01, 20_000, seed=0, save_every=300).values[..., 0]
    assert np.cov(values.T)[0] == pytest.approx([4.5, 4 + 0.5 * np.exp(-3)], rel=0.04)


@pytest.mark.parametrize("backend", ["numba", "numpy", "torch"])
def test_an_export_takes_the_start_and_the_doses(backend):
    backend == "torch" and pytest.importorskip("torch")
    model, doses = DRUG.subs({k: 0.3, V: 20, r: 0}), 100.0 * (np.arange(101) % 40 == 0)
    exec(sl.export(model, backend), module := {})
    own = sl.simulate(model, None, 10, 0.1, inputs={dose: doses}).values
    assert np.asarray(module["simulate"](None, 10, 0.1, inputs=doses)) == pytest.approx(own)


@pytest.mark.parametrize(
    ("effects", "words"),
    [
        ({V: L.Normal(m, w)}, "not among the parameters"),
        ({x: L.Normal(m, w)}, "not among the parameters"),
        ({c: L.Normal(c, w)}, "depends on itself"),
        ({c: L.Normal(x, w)}, "no state"),
        ({c: L.StudentT(m, w, 4)}, "Normal or a LogNormal"),
        ({c: L.Normal(m, s), s: L.LogNormal(1, 1)}, "same for all paths"),
        ([c], "is a dict"),
    ],
)
def test_a_bad_effect_is_refused(effects, words):
    with pytest.raises(sl.ModelError, match=words):
        sl.SDE({x: c * dt + s * dW}, effects=effects)


def test_too_few_paths_and_questions_about_one_path_are_refused():
    with pytest.raises(sl.DataError, match="at least 3 paths"):
        sl.fit(TRENDS, trends(paths=2)[0])
    with pytest.raises(sl.ModelError, match="each path has its own c"):
        sl.evaluate(TRENDS.subs({m: 0, w: 1, s: 1}), 0)
    assert sl.evaluate(TRENDS.subs({c: 2, s: 1}), 0).drift == 2


@pytest.mark.slow
def test_hidden_starts_follow_the_effects_unasked():
    random, values = np.random.default_rng(0), []
    centres = random.normal(2, 1, 500)
    states = centres + random.normal(0, 0.5**0.5, 500)
    for _ in range(8):
        values.append(states + random.normal(0, 0.3, 500))
        states = (
            centres
            + (states - centres) * np.exp(-0.5)
            + random.normal(0, (0.5 * (1 - np.exp(-1))) ** 0.5, 500)
        )
    model = sl.SDE({x: k * (c - x) * dt + s * dW}, observe={x: x + 0.3 * e}, effects={c: L.Normal(m, w)})
    result = sl.fit(model, sl.Trajectories(np.transpose(values)[..., None], dt=0.5))
    for name in (k, s, w, "slope of x(0) by c"):
        assert abs(result[name].value - 1) < 3 * result[name].stderr < 0.5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("unit", [1e-3, 100])
def test_a_standard_effect_may_be_scaled_in_the_equations(unit, seed):
    data = sl.Trajectories(unit * trends(seed=seed)[0].values, dt=1)
    scaled = sl.fit(sl.SDE({x: (m + w * c) * dt + s * dW}, effects={c: L.Normal(0, 1)}), data)
    assert scaled.table().value.to_numpy() == pytest.approx(
        sl.fit(TRENDS, data).table().value.to_numpy(), rel=0.01
    )
