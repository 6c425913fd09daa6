"""Bounds, priors and profiles, against closed forms and scipy's optimiser on data that NumPy made."""

import numpy as np
import pytest
import sympy as sp
from scipy import optimize, stats
from sympy import stats as symbolic
from systems import c, dW, k, s, x

import sdelang as sl
from sdelang import dt, laws

STEP = 0.1
OU = {x: -k * x * dt + s * dW}
r = sp.Symbol("r")


def relaxing(count=300, rate=1.0, seed=0):
    """Return a path of Euler's chain, for which Euler's likelihood is exact."""
    kicks, values = np.random.default_rng(seed).normal(size=count) * 0.5 * STEP**0.5, [0.3]
    for kick in kicks:
        values.append(values[-1] * (1 - rate * STEP) + kick)
    return np.array(values)


def loglik(values, rate, size):
    return stats.norm.logpdf(np.diff(values), -rate * values[:-1] * STEP, size * STEP**0.5).sum()


def fitted(values, equations=OU, **declared):
    return sl.fit(sl.SDE(equations, **declared), sl.Trajectories(values, dt=STEP))


def notes_of(result):
    return " ".join(result.notes)


def test_a_normal_prior_gives_the_conjugate_posterior():
    values = np.cumsum(np.random.default_rng(0).normal(0.1, STEP**0.5, 101))
    result = fitted(values, {x: c * dt + dW}, priors={c: laws.Normal(0.5, 0.2)})
    precision = 100 * STEP + 0.2**-2
    assert result[c].value == pytest.approx((values[-1] - values[0] + 0.5 / 0.2**2) / precision, rel=1e-6)
    assert result[c].stderr == pytest.approx(precision**-0.5, rel=0.05)
    assert result.loglik == pytest.approx(
        stats.norm.logpdf(np.diff(values), result[c].value * STEP, STEP**0.5).sum()
    )
    assert "The prior decides c" in notes_of(result)


@pytest.mark.parametrize(
    ("law", "density"),
    [
        (laws.LogNormal(2, 0.3), lambda rate: stats.norm.logpdf(np.log(rate), np.log(2), 0.3)),
        (laws.StudentT(2, 0.3, 4), stats.t(4, 2, 0.3).logpdf),
        (symbolic.Normal("prior", 1.5, 0.4), stats.norm(1.5, 0.4).logpdf),
    ],
    ids=["lognormal", "student", "sympy"],
)
def test_the_estimate_maximises_the_likelihood_times_the_prior(law, density):
    values = relaxing()
    result = fitted(values, priors={k: law})
    best = optimize.minimize(
        lambda p: -loglik(values, *p) - density(p[0]), [1.5, 0.5], method="Nelder-Mead", tol=1e-9
    )
    np.testing.assert_allclose([result[k].value, result[s].value], best.x, rtol=2e-3)
    assert result.loglik == pytest.approx(loglik(values, result[k].value, result[s].value))


def test_a_prior_that_the_data_contradict_is_a_warning():
    with pytest.warns(sl.SdelangWarning, match="data contradict the prior of k.*lower"):
        fitted(relaxing(3000), priors={k: laws.Normal(3, 0.2)})


def test_a_prior_settles_what_the_data_cannot_tell_apart():
    values = relaxing(3000)
    result = fitted(values, {x: -k * c * x * dt + s * dW}, priors={c: laws.LogNormal(2, 0.1)})
    assert result[c].value == pytest.approx(2, rel=1e-3)
    assert result[c].stderr == pytest.approx(0.2, rel=0.05)
    assert result[k].value == pytest.approx(fitted(values)[k].value / 2, rel=1e-3)


@pytest.mark.filterwarnings("ignore:k lies on its bound")
@pytest.mark.parametrize("observe", [None, {x: x + r * sl.normal("e")}], ids=["seen", "filtered"])
def test_an_estimate_on_its_bound_is_the_best_there_and_says_so(observe):
    values = relaxing(1000) + (np.random.default_rng(1).normal(0, 0.1, 1001) if observe else 0)
    result = fitted(values, bounds={k: (0, 0.5)}, observe=observe)
    fixed = sl.fit(sl.SDE(OU, observe=observe).subs({k: 0.5}), sl.Trajectories(values, dt=STEP))
    assert result[k].value == 0.5
    assert result[s].value == pytest.approx(fixed[s].value, abs=0.02 * fixed[s].stderr)
    assert "k lies on its bound" in notes_of(result)


def test_bounds_that_do_not_bind_change_nothing():
    values = relaxing()
    bounded = fitted(values, bounds={k: (0, 30), s: (0.01, None)})
    np.testing.assert_allclose(bounded.table().value, fitted(values).table().value, rtol=1e-5)
    assert "bound" not in notes_of(bounded)


@pytest.mark.filterwarnings("ignore:The residuals are correlated", "ignore:k lies on its bound")
def test_a_positive_symbol_stays_positive():
    rate = sp.Symbol("k", positive=True)
    growing = relaxing(100, rate=-0.3)
    assert fitted(growing)[k].value < 0
    assert fitted(growing, {x: -rate * x * dt + s * dW})["k"].value == 0


def test_bounds_choose_among_equal_optima():
    result = fitted(relaxing(3000), {x: -(k**2) * x * dt + s * dW}, bounds={k: (-5, -0.1)})
    assert result[k].value == pytest.approx(-1, abs=3 * result[k].stderr)


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"bounds": {k: (2, 1)}}, "k"),
        ({"bounds": {c: (0, 1)}}, "bounds names c, which is not among"),
        ({"priors": {x: laws.Normal(0, 1)}}, "priors names x"),
        ({"priors": {k: (0, 1)}}, "must be one of sl.laws"),
        ({"priors": {k: laws.Normal(c, 1)}}, "takes numbers only"),
        ({"priors": {k: laws.LogNormal(1, 1)}, "bounds": {k: (-2, -1)}}, "No value of k is left"),
    ],
)
def test_bad_declarations_are_refused(declared, message):
    with pytest.raises(sl.ModelError, match=message):
        sl.SDE(OU, **declared)


def test_a_value_outside_its_bounds_and_a_law_without_a_width_are_refused():
    with pytest.raises(sl.ModelError, match="outside its bounds"):
        sl.SDE(OU, bounds={k: (0, 1)}).subs({k: 2})
    with pytest.raises(sl.ModelError, match="std of a Normal must be positive"):
        laws.Normal(0, 0)


@pytest.mark.parametrize("parameter", [k, s])
def test_the_profile_interval_is_the_likelihood_ratio_one(parameter):
    values = relaxing(40)
    result = fitted(values)

    def excess(value):
        other = optimize.minimize_scalar(
            lambda p: -loglik(values, *((value, p) if parameter == k else (p, value))), bounds=(0.01, 20)
        )
        return 2 * (result.loglik + other.fun) - stats.chi2.ppf(0.95, 1)

    best, reach = result[parameter].value, 4 * result[parameter].stderr
    expected = [optimize.brentq(excess, best, best + side * reach) for side in (-1, 1)]
    found = sl.profile(result, sl.Trajectories(values, dt=STEP), parameter).interval(0.95)
    np.testing.assert_allclose(found, expected, atol=0.005 * reach)


def test_a_profile_ends_at_a_bound_and_is_drawn():
    values = relaxing(40)
    profile = sl.profile(fitted(values, bounds={k: (0.9, 100)}), sl.Trajectories(values, dt=STEP), k)
    assert profile.interval()[0] == 0.9
    assert "no limit below" in str(profile)
    pytest.importorskip("matplotlib")
    assert sl.plot.profile(profile).axes[0].get_xlabel() == "k"


def test_a_profile_refuses_what_is_no_estimate_or_no_likelihood():
    data = sl.Trajectories(relaxing(), dt=STEP)
    with pytest.raises(sl.ModelError, match="one of the estimates"):
        sl.profile(sl.fit(sl.SDE(OU), data), data, "q")
    with pytest.raises(sl.FitError, match="not supported"):
        sl.profile(sl.fit(sl.SDE(OU), data, coarse=True), data, k)
