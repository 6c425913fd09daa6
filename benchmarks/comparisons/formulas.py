"""ODEBench's systems from noisy paths, beside pysindy with a generous library and Operon's genetic programming."""

import contextlib
import itertools
import time
import warnings

import numpy as np
import pysindy
import sympy as sp
from pyoperon.sklearn import SymbolicRegressor

import odebench
import sdelang as sl
from checks.measured import seconds
from comparisons.timing import median_times
from table import Row

THRESHOLDS = np.geomspace(0.003, 3, 13)
# Operon's cost is linear in the rows, so it gets the means of runs of this many increments.
RUN = 10


def increments(data):
    return data.values[:, :-1].reshape(-1, data.dim), np.diff(data.values, axis=1).reshape(
        -1, data.dim
    ) / data.dt


def sindy(system, data):
    """Return the drift at each threshold. It is scored at the best, a choice that needs the truth."""
    state, (starts, rates) = system.state, increments(data)
    terms = sorted(sp.itermonomials(state, 3), key=sp.default_sort_key)
    for z in state:
        functions = (
            sp.sin(z),
            sp.cos(z),
            sp.sin(2 * z),
            sp.exp(-z),
            sp.log(z),
            1 / z,
            abs(z),
            1 / (1 + z),
            1 / (1 + z**2),
            sp.tanh(z),
        )
        terms += [
            factor * function for factor in (1, *state) for function in functions if factor * function != 1
        ]
    terms += [
        a(p) * b(q)
        for p, q in itertools.combinations(state, 2)
        for a in (sp.sin, sp.cos)
        for b in (sp.sin, sp.cos)
    ]
    with np.errstate(all="ignore"):
        design = system.at(terms, starts)
    usable = np.isfinite(design).all(axis=0)
    terms = list(itertools.compress(terms, usable))
    triangle = np.linalg.qr(np.hstack([design[:, usable], rates]), mode="r")[: len(terms)]
    drifts = []
    for threshold in THRESHOLDS:
        weights = pysindy.STLSQ(threshold=threshold).fit(*np.hsplit(triangle, [len(terms)])).coef_
        drifts.append(
            [sp.Add(*(float(c) * term for c, term in zip(row, terms, strict=True) if c)) for row in weights]
        )
    return drifts


def operon(system, data):
    """Return the drift of the best members of its fronts, a choice that needs the truth too."""
    steps = (data.values.shape[1] - 1) // RUN * RUN
    starts = data.values[:, :steps].reshape(-1, RUN, data.dim).mean(axis=1)
    rates = np.diff(data.values[:, : steps + 1 : RUN], axis=1).reshape(-1, data.dim) / (RUN * data.dt)
    drift = []
    for rate, true in zip(rates.T, system.drift, strict=True):
        regressor = SymbolicRegressor(
            allowed_symbols="add,sub,mul,div,sin,cos,exp,log,abs,square,constant,variable",
            objectives=["r2", "length"],
            model_selection_criterion="bayesian_information_criterion",
            max_length=25,
            population_size=500,
            pool_size=500,
            max_evaluations=200_000,
            optimizer_iterations=5,
            n_threads=2,
            random_state=0,
        ).fit(np.asfortranarray(starts), np.ascontiguousarray(rate))
        names = [z.name for z in system.state]
        texts = (regressor.get_model_string(member["tree"], 17, names) for member in regressor.pareto_front_)
        front = [
            f for text in texts if not (f := sp.sympify(text.replace("^", "**"))).has(sp.zoo, sp.nan, sp.I)
        ]
        truth = system.at([true], starts)
        with np.errstate(all="ignore"):
            drift.append(
                min(
                    front,
                    key=lambda f: np.nan_to_num(np.linalg.norm(system.at([f], starts) - truth), nan=np.inf),
                )
            )
    return [drift]


CONTENDERS = {
    "sdelang": lambda system, data: [list(sl.learn(data, sl.Elementary()).model.drift)],
    "pysindy": sindy,
    "Operon": operon,
    "cubic": lambda system, data: [list(sl.learn(data, coarse=True).model.drift)],
}


def outcome(system, data, beyond, contender):
    """Return whether it found the form, its error on the data and on paths from other starts, and its time."""
    began = time.perf_counter()
    try:
        drifts = contender(system, data)
    except sl.SdelangError:
        return False, np.inf, np.inf, time.perf_counter() - began
    spent = time.perf_counter() - began
    best = min(drifts, key=lambda drift: system.error(drift, data.values))
    exact = any(system.has_form(drift, data.values) for drift in drifts)
    return exact, system.error(best, data.values), system.error(best, beyond), spent


def growth():
    system = next(system for system in odebench.systems() if system.number == 43)
    few, many = (sl.Trajectories(system.paths(0, count), dt=odebench.STEP) for count in (50, 500))
    times = median_times(
        {n: lambda d=d: sl.learn(d, sl.Elementary()) for n, d in (("few", few), ("many", many))}, 3
    )
    yield Row(
        "Ten times the data: time",
        times["many"] / times["few"],
        high=4,
        beside=f"over {times['few']:.1f} s for 10⁵",
        unit="×",
    )


def rows():
    warnings.simplefilter("ignore")
    if not (systems := odebench.systems()):
        return
    table, limits = {name: [] for name in CONTENDERS}, []
    for system in systems:
        data, beyond = system.data(0), system.paths(1, widening=0.5)[:, :200]
        limits.append(np.nan)
        with contextlib.suppress(sl.SdelangError):
            limits[-1] = system.error(system.own_fit(data), data.values)
        for name, contender in CONTENDERS.items():
            table[name].append(outcome(system, data, beyond, contender))
        beside = ", ".join(f"{name} {own[-1][1]:.3g}{'*' * own[-1][0]}" for name, own in table.items())
        yield Row(
            f"System {system.number}: error, starred with the true form",
            table["sdelang"][-1][1],
            beside=f"{beside}; true form {limits[-1]:.3g}",
        )
    table, plain = (
        {name: np.array(own) for name, own in table.items()},
        np.array([s.is_polynomial for s in systems]),
    )
    for title, chosen in (("polynomial", plain), ("other", ~plain)):
        for k, what in enumerate(
            ("forms found", "median error", "median error from starts half as far again", "median seconds")
        ):
            figures = {name: (np.median if k else np.sum)(own[chosen, k]) for name, own in table.items()}
            beside = ", ".join(f"{name} {figure:.3g}" for name, figure in list(figures.items())[1:])
            least = chosen.sum() / 2 if (title, k) == ("other", 0) else -np.inf
            yield Row(f"{chosen.sum()} {title} systems: {what}", figures["sdelang"], least, beside=beside)
    ours, limits = table["sdelang"], np.array(limits)
    yield Row(
        "The others' median error, over that of the true forms",
        np.median(ours[~plain, 1]) / np.nanmedian(limits[~plain]),
        high=1.5,
        unit="×",
    )
    yield Row(
        "Exact with the cubic library, but not with Elementary",
        np.sum(table["cubic"][plain, 0] > ours[plain, 0]),
        high=1,
    )
    imports = np.median([seconds("import sympy, numba, scipy.optimize, pandas") for _ in range(3)])
    slowest = int(np.argmax(ours[:, 3]))
    cold = seconds(
        f"import odebench, sdelang as sl; sl.learn(odebench.systems()[{slowest}].data(0), sl.Elementary())"
    )
    yield Row(
        "The slowest, from an empty cache, over the imports",
        cold / imports,
        high=15,
        beside=f"system {systems[slowest].number}, {cold:.1f} s",
        unit="×",
    )
    yield from growth()
