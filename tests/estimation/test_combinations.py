"""Every pair of features recovers the truth from data that NumPy made, or is refused by name."""

import itertools
import re
from concurrent.futures import Future

import numpy as np
import pytest
import sympy as sp
from continuous import with_errors, with_strays
from systems import ROOT, c, dW, k, s, u, v, x

import sdelang as sl
from sdelang import dt
from sdelang.estimation import combinations as table
from sdelang.estimation.combinations import Feature
from sdelang.estimation.diagnostics import remedies

pytestmark = pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
F = Feature
rate, size, r, push, middle, spread = sp.symbols("rate size r push middle spread")
TRUTH = {k: 1, s: 0.5, rate: 0.3, size: 1.5, r: 0.08, middle: 0.5, spread: 0.29}
FLOOR, MODES = -0.5, 4
METHODS = {
    F.FILTER: "filter",
    F.TWO_STAGE: "two-stage",
    F.LEAST_SQUARES: "least-squares",
    F.MONTE_CARLO: "monte-carlo",
}
SWITCHES = {F.ROBUST: "robust", F.COARSE: "coarse", F.NOISY: "noisy"}
# One argument cannot ask for two methods, nor one model be of two kinds, and only an SDE has these.
INEXPRESSIBLE = [
    *itertools.combinations(METHODS, 2),
    *itertools.product([F.PARTICLES, F.FIELD], [F.PRIORS, F.HELD, F.START, F.EFFECTS, F.REGIMES]),
    *itertools.product([F.WALLS], [F.PARTICLES, F.FIELD]),
    (F.OBSERVE, F.FIELD),
    (F.PARTICLES, F.FIELD),
    *itertools.product(
        [F.WALLS, F.OBSERVE, F.PARTICLES, F.SCAN, F.CLIENT, F.PRIORS, F.HELD, F.START, F.EFFECTS, F.REGIMES],
        [F.FRAMES],
    ),
]
PAIRS = [pair for pair in itertools.combinations(F, 2) if pair not in INEXPRESSIBLE]


class Immediate:
    """A client whose one worker is the caller."""

    def submit(self, function, *arguments, pure):
        (future := Future()).set_result(function(*arguments))
        return future


def model_with(features):
    pull = k * ((c if {F.PER_PATH, F.EFFECTS} & features else 0) - x)
    noise = (sl.regime("z", [[0, 1], [1, 0]])(s, 3 * s) if F.REGIMES in features else s) * dW + (
        sl.jumps("J", rate=rate, std=size) if F.JUMPS in features else 0
    )
    net = sl.Unknown("f", sl.Neural(4, epochs=3))
    if {F.FIELD, F.FRAMES} & features:
        return sl.SPDE({u: (net(x) if F.NETWORK in features else k) * sl.laplacian(u) * dt + noise}, MODES)
    observe = {x: x + r * sl.normal("e")} if F.OBSERVE in features else None
    if F.PARTICLES in features and F.OBSERVE in features:
        force = net(v) if F.NETWORK in features else k * sl.pair_mean(sl.other(v) - v)
        return sl.ParticleSystem({x: v * dt, v: force * dt + noise}, observe={x: x})
    if F.PARTICLES in features:
        pull = sl.pair_mean(net(sl.other(x) - x) if F.NETWORK in features else k * (sl.other(x) - x))
        return sl.ParticleSystem({x: pull * dt + noise})
    walls = {"bounds": {x: (FLOOR, None)}, "walls": "reflect"} if F.WALLS in features else {}
    priors = {s: sl.laws.LogNormal(1, 2)} if F.PRIORS in features else None
    start = {x: sl.laws.Normal(0.3, 0.4)} if F.START in features else None
    inputs = {push: "hold"} if F.HELD in features else {}
    drift = (net(x) + c * int(F.EFFECTS in features) if F.NETWORK in features else pull) + sum(inputs)
    effects = {c: sl.laws.Normal(middle, spread)} if F.EFFECTS in features else None
    return sl.SDE(
        {x: drift * dt + noise},
        observe=observe,
        priors=priors,
        inputs=inputs,
        start=start,
        effects=effects,
        **walls,
    )


def values_with(features, paths=30, count=1000, seed=0):
    """Return the values, their step and the paths' centres. The modes of the field relax at (n/2)²."""
    random = np.random.default_rng(seed)
    long_steps = {F.COARSE, F.FILTER} & features and not {F.WALLS, F.REGIMES} & features
    step, substeps = (0.2, 20) if long_steps else (0.02, 2)
    shape = (
        (paths, MODES)
        if F.FIELD in features
        else (paths // 5, 5, 1)
        if F.PARTICLES in features
        else (paths, 1)
    )
    rates = (np.arange(1, MODES + 1) / 2) ** 2 if F.FIELD in features else 1
    centres = random.uniform(0, 1, shape) * bool({F.PER_PATH, F.EFFECTS} & features)
    states, h, saved = centres + 0.35 * abs(random.normal(size=shape)), step / substeps, []
    pushes, regimes = [], np.random.default_rng(1).random(shape) < 0.5
    for _ in range(count):
        saved.append(states)
        pushes.append(pushed := random.choice([-2.0, 2.0], shape) if F.HELD in features else 0)
        for kick in random.normal(size=(substeps, *shape)):
            if F.REGIMES in features:
                regimes = regimes ^ (random.random(shape) < h)
            variance = 0.25 * h * (1 + 8 * regimes * (F.REGIMES in features))
            target = states.mean(axis=1, keepdims=True) if F.PARTICLES in features else centres
            jumps = random.poisson(TRUTH[rate] * h, shape) * (F.JUMPS in features)
            states = (
                states + rates * (target - states) * h + np.sqrt(variance + jumps * TRUTH[size] ** 2) * kick
            )
            states = states + pushed * h
            states = FLOOR + abs(states - FLOOR) if F.WALLS in features else states
    values = np.moveaxis(saved, 0, 1)
    if {F.PARTICLES, F.OBSERVE} <= features:
        values = np.cumsum(values[:, 1:] + values[:, :-1], axis=1) * step / 2
    elif {F.NOISY, F.OBSERVE} & features:
        values = with_errors(values, TRUTH[r], seed)
    values = with_strays(values, 0.005, 5, seed)[0] if F.ROBUST in features else values
    values = np.dstack([values, np.moveaxis(pushes, 0, 1)]) if F.HELD in features else values
    return values, step, centres.ravel()


def fit_with(features, folder, samples=None, **sizes):
    values, step, centres = values_with(features, **sizes)
    data = sl.Trajectories(values, dt=step, names=["x", "push"] if F.HELD in features else None)
    if F.FRAMES in features:
        data = sl.Frames({"u": values[..., 0]}, {"x": np.arange(values.shape[1])}, dt=step)
    elif {F.SCAN, F.CLIENT} & features:
        data.to_parquet(folder / "data.parquet")
        roles = {"particle": "particle"} if data.particles else {}
        data = sl.scan(folder / "data.parquet", time="time", path="path", **roles)
    options = {name: True for feature, name in SWITCHES.items() if feature in features}
    options["method"] = next((METHODS[feature] for feature in features if feature in METHODS), "likelihood")
    options |= {
        "per_path": [k if {F.PARTICLES, F.FIELD, F.NETWORK} & features else c] * (F.PER_PATH in features)
    }
    return sl.fit(
        model_with(features),
        data,
        client=Immediate() if F.CLIENT in features else None,
        seed=0,
        samples=samples,
        **options,
    ), centres


def named(pair):
    return " with ".join(feature.name.lower() for feature in pair)


@pytest.mark.parametrize("pair", [pair for pair in PAIRS if not table.combine(frozenset(pair))], ids=named)
def test_a_pair_that_does_not_combine_is_refused_by_name(pair, tmp_path):
    with pytest.raises(sl.ModelError, match="not supported") as refusal:
        fit_with(set(pair), tmp_path, paths=5, count=20)
    words = {F.NETWORK: "network f", F.FIELD: "field", F.CLIENT: "sl.scan", F.JUMPS: "umps"}
    # Frames are always of a field, and what no field takes is refused for that reason.
    words[F.FRAMES] = "field" if "field" in str(refusal.value) else F.FRAMES.value
    assert all(words.get(feature, feature.value) in str(refusal.value) for feature in pair)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pair", [pair for pair in PAIRS if table.combine(frozenset(pair)) and F.FRAMES not in pair], ids=named
)
def test_a_pair_that_combines_recovers_the_truth(pair, tmp_path):
    if F.NETWORK in pair:
        pytest.importorskip("torch")
    sampled = table.route_for(frozenset(pair)) is table.SAMPLED
    # Paths of 150 points would not resolve their effects.
    sizes = {"paths": 10, "count": 1000 if F.EFFECTS in pair else 150, "samples": 256}
    result, centres = fit_with(set(pair), tmp_path, **(sizes if sampled else {}))
    assert result.method == ("monte-carlo" if sampled else "mixture" if F.JUMPS in pair else result.method)
    for symbol in (symbol for symbol in TRUTH if symbol.name in list(result)):
        # A wall folds a jump back, and a step of the fastest mode is 8% of its time scale.
        bias = 0.25 if symbol == size and F.WALLS in pair else 0.06
        estimate, truth = result[symbol], TRUTH[symbol]
        assert abs(estimate.value - truth) < 3.5 * estimate.stderr + bias * truth, estimate
        assert estimate.stderr < (1.5 if sampled else 0.25) * truth, estimate
    if F.PER_PATH in pair or F.EFFECTS in pair:
        assert np.std((result[c].value - centres) / result[c].stderr) == pytest.approx(1, abs=0.4)
    if F.NETWORK in pair:
        slope = np.diff(result["f"]([0.0, 0.3]))[0] / 0.3
        value = result["f"](np.pi) if F.FIELD in pair else slope if F.PARTICLES in pair else -slope
        assert value == pytest.approx(1, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("other", [F.JUMPS, F.OBSERVE], ids=lambda feature: feature.name.lower())
def test_the_bias_of_short_paths_is_removed_for_any_likelihood(other, tmp_path):
    """Over 4 time scales, fitted centres alone would make the rate far too high."""
    result, centres = fit_with({F.PER_PATH, other}, tmp_path, paths=150, count=200)
    assert abs(result[k].value - 1) < 3 * result[k].stderr < 0.5
    assert "from the shortness of the paths was removed" in str(result)
    assert result[c].spread == pytest.approx(centres.std(), rel=0.25)


def test_only_jumps_take_the_mixture_and_only_hidden_states_the_filter():
    for features in map(frozenset, itertools.combinations(F, 3)):
        if table.combine(features):
            route = table.route_for(features)
            if route is table.SAMPLED:
                others = (other for other in table.ROUTES if other is not route)
                assert not any(features <= handled for other in others for handled in other.handles)
                continue
            assert (route is table.MIXTURE) == (F.JUMPS in features)
            assert route.is_filter == (
                not {F.OBSERVE, F.FILTER, F.HELD, F.START, F.REGIMES}.isdisjoint(features)
                and F.PARTICLES not in features
            )


def test_no_advice_names_what_would_be_refused():
    """The words of each remedy are read here, and not the features that it declares."""
    words = {feature: re.escape(feature.value) for feature in F if "=" in feature.value}
    words |= {F.OBSERVE: r"observe=|inertia=True|sl\.exposure", F.JUMPS: r"jumps=True|sl\.jumps"}
    lists = [value for name, value in vars(remedies).items() if name.isupper() and isinstance(value, tuple)]
    lists = [listed for listed in lists if isinstance(listed[0], table.Remedy)]
    lists += [remedies.for_rounding(2), remedies.for_walls("x", "0, 1", "reflect")]
    sets = (frozenset(some) for count in range(3) for some in itertools.combinations(F, count))
    for features, listed in itertools.product(filter(table.combine, sets), lists):
        advice = table.Method(table.route_for(features), features).advised("", listed)
        assert advice
        for feature in (feature for feature in words if re.search(words[feature], advice)):
            dropped = (
                {F.COARSE, F.NOISY}
                if feature is F.OBSERVE
                else set(METHODS)
                if "Leave method" in advice
                else set()
            )
            assert table.combine(features - dropped | {feature}), (features, advice)


def test_the_manual_has_the_table():
    assert table.manual_table() in (ROOT / "docs" / "fitting.md").read_text(encoding="utf-8")
