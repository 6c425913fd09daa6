import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats
from systems import OU, a, cloud, dB, dW, heat, increments, k, r, s, starts, swarm, v, x, y

import sdelang as sl
from sdelang import dt

TRUE_OU = OU.subs({k: 2, s: 1})


def blurred(data, size):
    return sl.Trajectories(data.values + np.random.default_rng(0).normal(0, size, data.values.shape), data.dt)


def test_sound_data_are_seldom_doubted():
    fits = [sl.fit(OU, sl.simulate(TRUE_OU, "stationary", 20, 0.01, 8, seed=seed)) for seed in range(60)]
    clean = [result for result in fits if str(result).endswith("\nchecks: clean")]
    assert len(clean) >= 54
    assert all("No check failed." in str(result.diagnostics) for result in clean)


def test_the_numbers_on_clean_data():
    data = sl.simulate(TRUE_OU, "stationary", 20, 0.01, 8, seed=0)
    result = sl.fit(OU, data)
    found, (states, changes) = result.diagnostics, increments(data)
    residuals = (changes + result[k].value * states * 0.01).reshape(8, -1)
    centred = residuals - residuals.mean()
    assert found.autocorrelation[2] == pytest.approx(
        np.mean(centred[:, 3:] * centred[:, :-3]) / centred.var()
    )
    assert found.excess_kurtosis == pytest.approx(stats.kurtosis(residuals.ravel()))
    assert found.time_scale == pytest.approx(1 / result[k].value)
    assert found.covered["x"] == pytest.approx((-1.29, 1.29), abs=0.2)


def test_small_faults_in_large_data_stay_quiet():
    data = blurred(sl.simulate(TRUE_OU, "stationary", 1000, 0.02, 40, seed=0), 0.01)
    assert sl.fit(OU, data).diagnostics.clean


def test_a_fast_rotation_counts_as_a_time_scale():
    model = sl.SDE({x: (a * y / 1e6 - k * x) * dt + s * dW, y: (-a * x * 1e6 - k * y) * dt + 1e6 * s * dB})
    data = sl.simulate(model.subs({a: 20, k: 3, s: 1}), 0, 50, 0.001, 4, seed=0, save_every=10)
    with pytest.warns(sl.SdelangWarning, match=r"steps of 0\.01 bias k by about \+1\.8.* coarse=True"):
        assert sl.fit(model, data).diagnostics.flags == ("coarse",)


@pytest.mark.parametrize(
    ("model", "truth", "x0"),
    [
        (OU, {k: 2, s: 1}, np.zeros((5, 1))),
        (swarm(k * r, s), {k: 1, s: 1}, cloud(10, 2)),
        (heat(k, 10, s), {k: 0.1, s: 1}, 0),
    ],
    ids=["paths", "particles", "field"],
)
def test_measurement_noise_is_named_and_its_remedy_works(model, truth, x0):
    data = blurred(sl.simulate(model.subs(truth), x0, 10, 0.002, seed=0), 0.03)
    with pytest.warns(sl.SdelangWarning, match="measurement noise.* noisy=True"):
        assert sl.fit(model, data).diagnostics.flags == ("noisy",)
    assert sl.fit(model, data, noisy=True).diagnostics.clean


@pytest.mark.parametrize("options", [{}, {"noisy": True}, {"coarse": True}], ids=str)
def test_a_hidden_velocity_is_flagged_as_memory(options):
    hidden = sl.SDE({x: v * dt + 0.05 * dW, v: (-x - 4 * v) * dt + 4 * dB})
    data = sl.Trajectories(sl.simulate(hidden, 0, 100, 0.05, 5, seed=0).values[..., :1], 0.05)
    with pytest.warns(sl.SdelangWarning, match="memory .* inertia"):
        assert sl.fit(OU, data, **options).diagnostics.flags == ("memory",)


def test_jumps_a_wrong_noise_and_thin_stretches_are_flagged_without_a_warning():
    kicks = np.random.default_rng(0).standard_t(3, (4, 5000, 1)) * 0.1
    assert sl.fit(OU, sl.simulate(TRUE_OU, 0, 50, 0.01, noise=kicks)).diagnostics.flags == (
        "outliers",
        "tails",
    )
    wells = sl.simulate(sl.SDE({x: (x - x**3) * dt + 0.3 * dW}), starts(20, 1, 1.5), 50, 0.01, seed=0)
    found = sl.fit(sl.SDE({x: k * (x - x**3) * dt + dW}), wells).diagnostics
    assert found.flags == ("variance",)
    assert found.variance_ratio == pytest.approx(0.09, rel=0.05)
    assert any(low < 0 < high for low, high in found.gaps["x"])


def test_heavy_tails_do_not_buy_terms_of_the_noise():
    for seed in range(5):
        kicks = np.random.default_rng(seed).laplace(size=(4, 5000, 1)) * np.random.default_rng(
            seed + 9
        ).exponential(0.05, (4, 5000, 1))
        assert list(
            sl.learn(sl.simulate(TRUE_OU, 0, 50, 0.01, noise=kicks), sl.Polynomial(1)).table().index
        ) == ["f[x]", "Sigma[1]"]


def test_held_out_likelihood_and_resimulation_tell_a_good_model_from_a_bad_one():
    data = sl.simulate(sl.SDE({x: (x - x**3) * dt + 0.6 * dW}), starts(60, 1, 1.5), 50, 0.01, seed=0)
    good, bad = (
        sl.learn(data[:30], sl.Polynomial(degree), sl.Polynomial(0), sparse=False) for degree in (3, 1)
    )
    states, changes = increments(data[30:])
    found = sl.evaluate(good.model, states)
    expected = stats.norm.logpdf(changes, found.drift * 0.01, np.sqrt(found.covariance[:, 0] * 0.01)).sum()
    assert sl.metrics.loglik(good, data[30:]) == pytest.approx(expected)
    assert sl.metrics.loglik(bad, data[30:]) < expected - 100
    near, far = (sl.metrics.resimulation(result, data[30:]) for result in (good, bad))
    assert near.to_data < near.between + 3 * near.spread
    assert far.to_data > far.between + 3 * far.spread
    with pytest.warns(sl.SdelangWarning, match="not positive"):
        assert sl.metrics.loglik(sl.SDE({x: sp.sqrt(1 - x**2) * dW}), data) == -np.inf


def test_resimulation_repeats_the_faults_that_a_fit_allowed_for():
    data = blurred(sl.simulate(TRUE_OU, "stationary", 300, 0.005, 20, seed=0, save_every=60), 0.25)
    result = sl.fit(OU, data, coarse=True, noisy=True)
    found = sl.metrics.resimulation(result, data)
    assert (
        found.to_data
        < 2 * found.between
        < sl.metrics.resimulation(result.model, sl.Trajectories(data.values * 1.2, data.dt)).to_data
    )


@pytest.mark.slow
def test_the_optical_trap_is_not_a_clean_fit(measured):
    pytest.importorskip("openpyxl")
    data = sl.Trajectories(
        pd.read_excel(measured / "optical-trap" / "optical-trap.xlsx", header=None).values[1:], dt=1 / 1500
    )
    with pytest.warns(sl.SdelangWarning):
        result, raw = (sl.fit(OU, data, method=method) for method in ("likelihood", "two-stage"))
    assert (result[k].value, raw[s].value ** 2 / 2) == pytest.approx((232.2, 0.2039), rel=3e-4)
    assert result.diagnostics.flags[:2] == ("noisy", "coarse")


@pytest.mark.filterwarnings("ignore:A rival formula")
def test_the_cell_tracks_have_memory(measured):
    data = sl.Trajectories(
        np.loadtxt(measured / "cell-hopping" / "trajectories_x_pattern5.txt")[..., None], dt=1 / 6
    )
    with pytest.warns(sl.SdelangWarning, match="memory"):
        assert "memory" in sl.learn(data).diagnostics.flags


def test_a_wrapped_angle_is_not_taken_for_measurement_noise():
    model = sl.SDE({x: (a - sp.sin(x)) * dt + s * dW})
    angles = sl.simulate(model.subs({a: 1.2, s: 0.5}), 0, 200, 0.01, seed=0).values
    with pytest.warns(sl.SdelangWarning, match=r"by 6\.28.*unwrap"):
        wrapped = sl.fit(model, sl.Trajectories(angles % (2 * np.pi), 0.01))
    assert wrapped.diagnostics.flags == ("wrapped",)
    assert sl.fit(model, sl.Trajectories(angles, 0.01)).diagnostics.clean


@pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
def test_a_spike_is_no_wrap():
    values = sl.simulate(TRUE_OU, 0, 50, 0.01, seed=0).values.copy()
    values[0, 2000] = 999
    assert "wrapped" not in sl.fit(OU, sl.Trajectories(values, 0.01)).diagnostics.flags


def test_an_equation_without_noise_is_checked_against_the_data():
    model = sl.SDE({x: v * dt, v: (-k * x - v) * dt + s * dW})
    data = sl.simulate(model.subs({k: 2, s: 1}), [0, 0], 100, 0.001, seed=0, save_every=20)
    assert sl.fit(model, data).diagnostics.clean
    assert "equation" not in sl.fit(model, blurred(data, 0.05), noisy=True).diagnostics.flags
    with pytest.warns(sl.SdelangWarning, match="x has no noise in the model, but it changes by 10 times"):
        assert "equation" in sl.fit(model, sl.Trajectories(data.values * [1, 0.1], 0.02)).diagnostics.flags


def test_a_state_whose_noise_follows_from_the_others_is_not_held_to_its_drift():
    model = sl.SDE({x: -k * x * dt + s * dW, y: k * x * dt - s * dW})
    assert sl.fit(model, sl.simulate(model.subs({k: 2, s: 1}), [0, 1], 50, 0.01, seed=0)).diagnostics.clean


@pytest.mark.parametrize("pause", [3, 1000])
def test_pauses_are_named_and_can_be_cut_out(pause):
    steps = np.where(np.arange(20_000) % 100 == 99, pause, 0.01)
    values = [0.0]
    for decay, noise in zip(np.exp(-steps), np.random.default_rng(0).normal(size=len(steps)), strict=True):
        values.append(values[-1] * decay + np.sqrt((1 - decay**2) / 2) * noise)
    data = sl.Trajectories(np.array(values), times=np.append(0, steps.cumsum()))
    for coarse in (False, True):
        with pytest.warns(sl.SdelangWarning, match=r"200 pause.*data\.split\(0\.1\)"):
            assert sl.fit(OU, data, coarse=coarse).diagnostics.flags == ("pauses",)
    result = sl.fit(OU, data.split(0.1))
    assert (result.increments, result.diagnostics.clean) == (19_800, True)
    assert result[k].value == pytest.approx(1, abs=3 * result[k].stderr)


def test_pauses_in_a_free_walk_do_no_harm():
    steps = np.where(np.arange(5000) % 50 == 49, 5, 0.01)
    values = np.cumsum(np.sqrt(steps) * np.random.default_rng(0).normal(size=5000))
    data = sl.Trajectories(values, times=steps.cumsum())
    assert sl.fit(sl.SDE({x: a * dt + s * dW}), data).diagnostics.clean


def test_a_noise_that_nearly_vanishes_calls_for_coarse():
    random, step, rates = np.random.default_rng(0), 1 / 252, [np.full(10, 0.04)]
    scale = 0.16 * (1 - np.exp(-step)) / 4
    for _ in range(2500):
        rates.append(scale * random.noncentral_chisquare(1, rates[-1] * np.exp(-step) / scale))
    data = sl.Trajectories(np.array(rates).T[..., None], step)
    model = sl.SDE({x: (a - k * x) * dt + s * sp.sqrt(x) * dW}, bounds={x: (0, sp.oo)})
    with pytest.warns(sl.SdelangWarning, match="inflates Σ.*coarse=True"):
        assert sl.fit(model, data)[s].value > 0.5
    assert sl.fit(model, data, coarse=True)[s].value == pytest.approx(0.4, rel=0.03)


@pytest.mark.parametrize(
    ("drift", "noise", "flag", "variable"),
    [
        (-2 * x + 3 * sp.sin(4 * x), 1, "drift", "x"),
        (-2 * x + 2 * sp.sin(sl.t / 3), 1, "drift", "the time"),
        (-2 * x, 1 + sp.tanh(x) / 2, "noise", "x"),
        (-2 * x, 1 + sl.t / 40, "noise", "the time"),
    ],
)
@pytest.mark.filterwarnings("ignore:Successive residuals")
def test_a_wrong_form_shows_in_the_residuals(drift, noise, flag, variable):
    data = sl.simulate(sl.SDE({x: drift * dt + noise * dW}), 0, 20, 0.01, 15, seed=0)
    found = sl.fit(OU, data).diagnostics
    assert f"with {variable}" in found.advice[found.flags.index(flag)]


def test_paths_of_one_step_say_what_cannot_be_checked():
    found = sl.fit(OU, sl.simulate(TRUE_OU, starts(2000, 1, 1), 0.01, 0.01, seed=0)).diagnostics
    assert np.isnan(found.autocorrelation).all()
    assert "too short to check for measurement noise" in found.summary
