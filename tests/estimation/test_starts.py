"""Declared starts, and the search without a guess, against joint normal densities and scipy's integrators."""

import numpy as np
import pytest
import sympy as sp
from scipy import integrate, linalg, optimize, signal, stats
from systems import dW, k, s, v, x

import sdelang as sl
from sdelang import dt, laws

r, m, w, g, a, dose = sp.symbols("r m w g a dose")
e = sl.normal("e")
OU, BLURRED = {x: -k * x * dt + s * dW}, {x: x + r * e}
TRUTH = {k: 0.5, s: 1, r: 0.7}
TIMES = np.array([1.0, 1.5, 3.0, 3.2, 5.0])


def joint_law(times, mean=0.0, variance=1.0):
    """Return the law of the readings of the true process, which has this mean and variance at t = 0."""
    decay = np.exp(-0.5 * times)
    covariance = np.exp(-0.5 * abs(times - times[:, None])) + (variance - 1) * np.outer(decay, decay)
    return stats.multivariate_normal(mean * decay, covariance + 0.49 * np.eye(len(times)), seed=0)


@pytest.mark.parametrize(
    ("start", "t_start", "mean", "variance"),
    [
        ("stationary", None, 0, 1),
        ({x: 2}, None, 2, 0),
        ({x: 2}, 0, 2, 0),
        ({x: laws.Normal(2, 0.5)}, -1, 2, 0.25),
    ],
)
def test_the_likelihood_is_the_joint_density_of_all_the_readings(start, t_start, mean, variance):
    law = joint_law(TIMES - (1 if t_start is None else t_start), mean, variance)
    data = sl.Trajectories((values := law.rvs(11))[..., None], times=TIMES)
    model = sl.SDE(OU, observe=BLURRED, start=start, t_start=t_start).subs(TRUTH)
    assert sl.metrics.loglik(model, data) == pytest.approx(law.logpdf(values).sum())
    assert sl.smooth(model, data).mean.values.shape == data.values.shape


@pytest.mark.parametrize("start", ["stationary", {x: laws.Normal(m, w)}, None], ids=str)
def test_many_short_paths_do_not_bias_the_filter(start):
    data = sl.Trajectories(joint_law(np.arange(4.0)).rvs(2000)[..., None], dt=1)
    result = sl.fit(sl.SDE(OU, observe=BLURRED, start=start), data)
    assert all(abs(result[p].value - truth) < 3 * result[p].stderr for p, truth in TRUTH.items())
    assert result[k].stderr < 0.06
    assert not any("ridge" in note for note in result.notes)
    assert sl.metrics.loglik(result, data) == pytest.approx(result.loglik)


def test_a_dose_before_the_first_reading_counts():
    times, random = np.array([0, 0.5, 1, 2, 4, 8]), np.random.default_rng(0)

    def bateman(times, uptake, volume, loss):
        return 10 / volume * uptake / (uptake - loss) * (np.exp(-loss * times) - np.exp(-uptake * times))

    levels = bateman(times, 1.5, 3, 0.3)
    rows = np.zeros((20, 6, 2))
    rows[..., 0], rows[:, 0] = levels + random.normal(0, 0.1, (20, 6)), (np.nan, 10)
    model = sl.SDE(
        {a: (dose - g * a) * dt, x: (g * a / v - k * x) * dt},
        observe=BLURRED, inputs={dose: "impulse"}, start={a: 0, x: 0}, bounds={g: (1, None), k: (0, 1)},
    )  # fmt: skip
    result = sl.fit(model, data := sl.Trajectories(rows, times=times, names=["x", "dose"]))
    best, covariance = optimize.curve_fit(
        bateman, np.tile(times[1:], 20), rows[:, 1:, 0].ravel(), [1.5, 3, 0.3]
    )
    np.testing.assert_allclose([result[p].value for p in (g, v, k)], best, rtol=1e-4)
    np.testing.assert_allclose(
        [result[p].stderr for p in (g, v, k)], np.sqrt(covariance.diagonal()), rtol=0.05
    )
    found = sl.bootstrap(result, data, 8)
    assert abs(found.bias[v]) < 1.5 * result[v].stderr


@pytest.mark.slow
def test_predators_and_prey_without_noise_need_no_guess():
    def rates(_, z):
        return [1.1 - 0.4 * np.exp(z[1]), 0.1 * np.exp(z[0]) - 0.6]

    logs = integrate.solve_ivp(rates, (0, 30), [2.5, 1], t_eval=np.arange(61) / 2, rtol=1e-9).y.T
    data = sl.Trajectories((logs + np.random.default_rng(0).normal(0, 0.15, logs.shape))[None], dt=0.5)
    x0, v0 = sp.symbols("x0 v0")
    equations = {x: (a - g * sp.exp(v)) * dt, v: (w * sp.exp(x) - k) * dt}
    model = sl.SDE(equations, observe={x: x + r * e, v: v + r * sl.normal("f")}, start={x: x0, v: v0})
    result = sl.fit(model, data)
    for p, truth in {a: 1.1, g: 0.4, w: 0.1, k: 0.6, x0: 2.5, v0: 1}.items():
        assert result[p].value == pytest.approx(truth, abs=3.5 * result[p].stderr)
        assert result[p].stderr < 0.1 * truth


@pytest.mark.parametrize("period", [3.5, 2.7])
@pytest.mark.slow
def test_an_oscillation_near_the_sampling_limit_is_found(period):
    matrix, random = np.array([[0, 1], [-((2 * np.pi / period) ** 2), -0.2]]), np.random.default_rng(0)
    spread, forward = linalg.solve_continuous_lyapunov(matrix, -np.diag([0, 1.0])), linalg.expm(matrix)
    states = [random.multivariate_normal([0, 0], spread)]
    for kick in random.multivariate_normal([0, 0], spread - forward @ spread @ forward.T, 300):
        states.append(forward @ states[-1] + kick)
    data = sl.Trajectories(15 + np.array(states)[:, 0] + random.normal(0, 0.2, 301), dt=1)
    model = sl.SDE({x: v * dt, v: (w**2 * (m - x) - g * v) * dt + s * dW}, observe=BLURRED)
    assert 2 * np.pi / sl.fit(model, data)[w].value == pytest.approx(period, rel=0.03)


def test_a_simulation_draws_the_declared_start():
    equations = {x: v * dt, v: (4 * (1 - x) - v) * dt + 2 * dW, a: -a * dt}
    start = {x: "stationary", v: "stationary", a: laws.LogNormal(2, 0.3)}
    paths = sl.simulate(sl.SDE(equations, start=start, t_start=5), None, 5.1, 0.1, 20_000, seed=0)
    first = paths.values[:, 0]
    assert paths.times[0] == 5
    np.testing.assert_allclose(first.mean(axis=0), [1, 0, 2 * np.exp(0.045)], atol=0.03)
    np.testing.assert_allclose(first.var(axis=0)[:2], [0.5, 2], rtol=0.04)
    assert np.log(first[:, 2]).std() == pytest.approx(0.3, rel=0.03)
    well = {x: (x - x**3) * dt + dW}
    same = [
        sl.simulate(sl.SDE(well, start="stationary"), x0, 1, 0.1, 5, seed=0).values
        for x0 in (None, "stationary")
    ]
    np.testing.assert_array_equal(*same)


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"start": {v: 0}}, "start names v"),
        ({"start": {x: -1}, "bounds": {x: (0, None)}}, "outside its bounds"),
        ({"start": {x: 2 * x}}, "but no state"),
        ({"start": "steady"}, 'or "stationary"'),
        ({"start": {x: laws.StudentT(0, 1, 3)}}, "Normal or a LogNormal"),
        ({"t_start": 0}, "needs that"),
    ],
)
def test_a_bad_start_is_refused(declared, message):
    with pytest.raises(sl.ModelError, match=message):
        sl.SDE(OU, **declared)


def test_stationary_is_refused_where_there_is_no_such_law():
    for drift, cause in [(k, "nothing pulls it back"), (sl.t - x, "depends on t")]:
        with pytest.raises(sl.ModelError, match=cause):
            sl.SDE({x: drift * dt + dW}, start="stationary")
    growing = sl.Trajectories(
        np.exp(np.arange(200) / 50) + np.random.default_rng(0).normal(0, 0.01, 200), dt=1
    )
    with pytest.raises(sl.FitError, match="no stationary law"):
        sl.fit(sl.SDE(OU, observe=BLURRED, start="stationary", bounds={k: (-1, -0.01)}), growing)
    with pytest.warns(sl.SdelangWarning, match="residuals are correlated"):
        rate = sl.fit(sl.SDE(OU, observe=BLURRED, start="stationary"), growing)[k]
    assert rate._interval[0] < rate.value < rate._interval[1]
    with pytest.raises(sl.ModelError, match="only for a linear drift"):
        sl.fit(sl.SDE({x: -k * x**3 * dt + dW}, start="stationary"), growing)


def test_data_before_the_start_and_a_missing_start_are_refused():
    with pytest.raises(sl.DataError, match="before t_start"):
        sl.fit(sl.SDE(OU, observe=BLURRED, start={x: 0}, t_start=2), sl.Trajectories(TIMES, times=TIMES))
    with pytest.raises(sl.SimulationError, match="does not give v"):
        sl.simulate(sl.SDE({x: v * dt, v: dW}, start={x: 0}), None, 1, 0.1)


@pytest.mark.parametrize("bend", [0, 1e-9], ids=["linear", "nonlinear"])
def test_exposures_after_a_known_start_have_their_joint_density(bend):
    """The means of a random walk over the steps i ≤ j have the covariance i − 1/2, less 1/6 if they are one."""
    steps = np.arange(1, 7)
    law = stats.multivariate_normal(
        2 + 0 * steps, np.minimum(steps, steps[:, None]) - 0.5 + np.eye(6) * (0.25 - 1 / 6), seed=0
    )
    values = law.rvs(3)
    model = sl.SDE(
        {x: -bend * x**3 * dt + dW}, observe={x: sl.exposure(x, 1) + 0.5 * e}, start={x: 2}, t_start=0
    )
    data = sl.Trajectories(values[..., None], times=steps)
    assert sl.metrics.loglik(model, data) == pytest.approx(law.logpdf(values).sum(), abs=1e-3)


@pytest.mark.parametrize("start", [{x: a * 38_000, v: 20}, None], ids=["declared", "hidden"])
@pytest.mark.slow
def test_an_outbreak_with_unknown_susceptibles_is_said_to_be_a_ridge(start):
    random, (healthy, ill), reported = np.random.default_rng(0), (22_800, 20), []
    for step in range(1600):
        reported += [random.binomial(ill, 0.06)] if step % 20 == 0 else []
        new = random.binomial(healthy, 1 - np.exp(-0.045 * ill / 38_000))
        healthy, ill = healthy - new, ill + new - random.binomial(ill, 1 - np.exp(-0.02))
    infections = k * x * v / 38_000
    new = infections * dt + sp.sqrt(infections) * dW
    model = sl.SDE(
        {x: -new, v: new - 2 * v * dt - sp.sqrt(2 * v) * sl.wiener("V")},
        observe={"cases": r * v + sp.sqrt(r * v) * e},
        bounds={x: (0, 38_000), v: (0, None), r: (0, 1)},
        start=start,
    )
    result = sl.fit(model, data := sl.Trajectories(reported, dt=0.2))
    assert any("curved ridge in" in note for note in result.notes)
    assert abs(result[k].value - 4.5) < 1.96 * result[k].stderr and "at 95%, by its profile" in str(result[k])
    assert bool(result.model._template.starts) == bool(start)
    assert sl.metrics.loglik(result, data) == pytest.approx(result.loglik, abs=0.5)
    low, high = sl.profile(result, data, k).interval(0.95)
    assert low < 4.5 < high < 25 and high == pytest.approx(result[k]._interval[1], rel=0.05 if start else 0.2)


@pytest.mark.filterwarnings("ignore:The residuals are correlated")  # as these 50 draws happen to be
def test_absorption_and_elimination_are_said_to_be_exchangeable():
    times = np.array([0, 0.25, 0.5, 1, 2, 4, 6, 8, 12, 16])
    levels = 4 * (np.exp(-0.2 * times) - np.exp(-1.5 * times)) + np.random.default_rng(0).normal(
        0, 0.05, (5, 10)
    )
    equations = {a: -g * a * dt, x: (g * a / v - k * x) * dt}
    model = sl.SDE(
        equations, observe=BLURRED, start={a: 10, x: 0}, bounds=dict.fromkeys([g, k, v], (0, None))
    )
    result = sl.fit(model, sl.Trajectories(levels[..., None], times=times))
    assert sorted([result[g].value, result[k].value]) == pytest.approx([0.2, 1.5], rel=0.1)
    assert "explained just as well" in str(result)


def test_errors_that_are_fitted_already_are_not_advised_again():
    errors = np.diff(np.random.default_rng(0).normal(0, 0.1, 201))
    data = sl.Trajectories(5 * np.exp(-np.arange(200) / 50) + errors, dt=1)
    with pytest.warns(sl.SdelangWarning, match="fitted errors of measurement do not explain"):
        sl.fit(sl.SDE({x: -k * x * dt}, observe=BLURRED, start={x: a}), data)


@pytest.mark.parametrize("in_drift", [True, False])
def test_a_level_far_from_zero_is_found_under_a_stationary_start(in_drift):
    values = [0.0]
    for kick in np.random.default_rng(3).normal(0, 0.1, 99):
        values.append(0.87 * values[-1] + kick)
    equations = {x: k * (a - x) * dt + s * dW} if in_drift else {x: -k * x * dt + s * dW}
    model = sl.SDE(equations, observe={"y": x if in_drift else a + x}, start="stationary")
    near, far = (sl.fit(model, sl.Trajectories(level + np.array(values), dt=1)) for level in (0, 37))
    assert (far[a].value - 37, far.loglik) == pytest.approx((near[a].value, near.loglik), abs=1e-3)
    with pytest.warns(sl.SdelangWarning, match="declare t_start=0"):
        sl.smooth(far, sl.Trajectories(37 + np.array(values[50:]), times=np.arange(50.0, 100)))


def test_a_decay_whose_readings_begin_after_its_start_is_clean():
    times = np.array([2, 5, 10, 15, 20, 30, 45, 60, 90, 120.0])
    values = np.exp(-0.05 * times) + 0.015 * np.random.default_rng(0).normal(size=(6, 10))
    model = sl.SDE({x: -k * x * dt}, observe={x: x + s * sl.normal("e")}, start={x: 1}, t_start=0)
    result = sl.fit(model, sl.Trajectories(values[..., None], times=times))
    assert result.diagnostics.clean and result[k].value == pytest.approx(0.05, rel=0.03)


def test_a_baseline_of_exactly_zero_is_no_reading():
    random, r = np.random.default_rng(0), sp.Symbol("r")
    values = np.cumsum(0.5 + 0.2 * random.normal(size=(40, 12, 1)), axis=1) + 0.3 * random.normal(
        size=(40, 12, 1)
    )
    model = sl.SDE({x: k * dt + s * dW}, observe={x: x + r * sl.normal("e")}, start={x: 0})
    zero, blank = (
        sl.fit(model, sl.Trajectories(np.insert(values, 0, own, axis=1), dt=1)) for own in (0, np.nan)
    )
    assert zero[r].value == pytest.approx(blank[r].value) and zero[r].value == pytest.approx(0.3, rel=0.2)
    assert "exactly the declared start" in str(zero)


def noisy_decay(error, seed):
    random = np.random.default_rng(seed)
    path = signal.lfilter(
        [1], [1, -np.exp(-0.25)], np.append(3, random.normal(0, (1 - np.exp(-0.5)) ** 0.5, 199))
    )
    return sl.Trajectories(path + error * random.normal(size=200), dt=0.5)


@pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
def test_a_fitted_start_does_not_swallow_the_error_of_measurement():
    model, data = sl.SDE(OU, observe=BLURRED, start={x: m}), noisy_decay(0.7, 0)
    assert sl.fit(model, data)[r].value == pytest.approx(
        sl.fit(sl.SDE(OU, observe=BLURRED), data)[r].value, rel=0.1
    )
    with pytest.raises(sl.FitError, match="sits on the first reading"):
        sl.fit(model, noisy_decay(0, 0))
