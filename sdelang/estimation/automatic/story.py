"""A learned model in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from sdelang.data.trajectories import Trajectories
from sdelang.estimation.automatic.candidates import (
    COUNTS,
    EXPOSED,
    FITTED,
    HARMONICS,
    INERTIA,
    KNOWN,
    MEMORY,
    Plan,
)
from sdelang.estimation.automatic.signs import calendar_periods
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.scales import on_its_scale
from sdelang.language.model import Model
from sdelang.language.spaces.elementary import Elementary
from sdelang.language.spaces.polynomial import Polynomial
from sdelang.language.symbols import t
from sdelang.simulation.evaluate import coefficients

_MOST_NAMED = 3
_SIMPLE: dict[object, str] = {Polynomial(0): "constant", Polynomial(1): "linear"}
_SEEN = {
    FITTED: "is seen through measurement noise",
    EXPOSED: "is averaged over each exposure",
    KNOWN: "is seen with the given errors",
    COUNTS: "is seen through Poisson counts",
}


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _features(plan: Plan) -> list[str]:
    options, walls = dict(plan.options), dict(plan.walls).values() if isinstance(plan.walls, tuple) else ()
    scaled = [name for name in plan.columns if name not in plan.untransformed]
    whose = f" of {_listed(scaled)}" * bool(plan.untransformed)
    present = {
        plan.hidden: plan.hidden,
        "volatility": plan.volatility,
        plan.errors: plan.errors != FITTED or not plan.hidden,
        "jumps": plan.jumps,
        "regimes" if plan.switching else "kinds of path": plan.regimes > 1,
        "effects": plan.effects,
        "stray points": options.get("robust") and not (plan.hidden or plan.errors),
        "long steps": options.get("coarse") or options.get("method"),
        "a periodic state": "periodic" in walls,
        "a wall": set(walls) - {"periodic"},
        "seasons" if plan.harmonics <= HARMONICS else f"seasons of {plan.harmonics} harmonics": plan.period,
        "a trend": plan.trend is not None,
        {"log": "a logarithm", "sqrt": "a root"}.get(plan.transform or "", "") + whose: plan.transform,
        "no dependence on position": plan.homogeneous and not plan.volatility,
        "inputs": plan.inputs,
    }
    return [name for name, there in present.items() if name and there] + [FITTED] * bool(options.get("noisy"))


def names_of(plans: Sequence[Plan]) -> list[str]:
    """Return a name for each plan. Its libraries are named only where an earlier plan differs in nothing else."""
    names: list[str] = []
    for plan in plans:
        name = _listed(_features(plan)) or "plain"
        simple = _SIMPLE.get(plan.drift)
        drift = simple or ("elementary" if isinstance(plan.drift, Elementary) else "curved")
        longer = f"{name}, {drift} drift"
        longest = f"{longer}, {'constant' if plan.diffusion == Polynomial(0) else 'varying'} noise"
        choices = (name, longer, longest, f"{longest} ({len(names) + 1})")
        names.append(next(choice for choice in choices if choice not in names))
    return names


def sentence(plan: Plan, result: Fit, data: Trajectories) -> str:
    """Return what the model is, with its time scales in the data's unit."""
    unit, names = {"": "units of time", "year": "years"}.get(data._clock.unit, data._clock.unit), plan.names
    inner, scaled = on_its_scale(result, data)
    subject = names[0] if len(names) == 1 else f"({', '.join(names)})"
    subject = subject if len(names) <= _MOST_NAMED else f"A system of {len(names)} states"
    seasonal = plan.period in calendar_periods(data)
    with np.errstate(all="ignore"):
        clauses = [_motion(plan, inner.model, scaled, unit), *_additions(plan, inner, unit, seasonal)]
    # A clause with a comma of its own needs another to end it.
    last = ", and " if "," in "".join(clauses[-2:-1]) else " and "
    return f"{subject} {last.join(filter(None, [', '.join(clauses[:-1]), clauses[-1]]))}."


def _time(span: float, unit: str, digits: int = 2) -> str:
    number = f"{float(f'{span:.{digits}g}'):,g}"
    singular = {"years": "year", "days": "day", "frames": "frame", "units of time": "unit of time"}
    return f"{number} {singular.get(unit, unit) if number == '1' else unit}"


def _motion(plan: Plan, model: Model, data: Trajectories, unit: str) -> str:
    """Return how the state moves by its drift, from the drift's slopes at the middle of the data."""
    if not plan.switching:
        return f"is one of {plan.regimes} kinds of random walk, which never switch"
    if chain := model._written.chain:
        leaving = [float(sp.Add(*row[:k], *row[k + 1 :])) for k, row in enumerate(chain.rates)]
        stays = [_time(1 / max(rate, 1e-300), unit) for rate in leaving]
        longest = int(np.argmin(leaving))
        usual = f"in regime {longest} {_motion(plan, model.subs({chain.symbol: longest}), data, unit)}"
        what = "drift and noise" if model.drift.has(chain.symbol) else "noise"
        return f"switches between {len(stays)} regimes of {what} (lasting {_listed(stays)}), and {usual}"
    model, count = model._individual._latent, len(plan.columns)
    values = np.log(data._rows + 0.5) if plan.errors == COUNTS else data._rows
    moving = count * (1 + (plan.hidden == INERTIA))
    centre, sizes = np.zeros(len(model._state)), np.ones(len(model._state))
    centre[:count], sizes[:count] = (
        np.nanmedian(values[:, :count], axis=0),
        np.nanstd(values[:, :count], axis=0),
    )
    sizes[count:moving] = sizes[:count] / np.ptp(data._row_times()) if moving > count else []

    def drift(points: np.ndarray) -> np.ndarray:
        return coefficients(model, points, np.full(len(points), np.median(data._row_times()))).drift

    curved = not all(
        entry.is_polynomial(*model.state[:moving]) and sp.total_degree(entry, *model.state[:moving]) < 2
        for entry in model.drift[:moving]
    )
    if curved and moving == 1:
        grid = np.tile(centre, (400, 1))
        grid[:, 0] = np.nanquantile(values[:, 0], np.linspace(0.002, 0.998, len(grid)))
        rates = drift(grid)[:, 0]
        stable = grid[:-1, 0][(rates[:-1] > 0) & (rates[1:] <= 0)]
        if len(stable) > 1:
            return f"hops between {len(stable)} stable states" + (
                f", at {_listed([f'{x:.3g}' for x in stable])}" * (len(stable) <= _MOST_NAMED)
            )
        if not len(stable):
            return f"{'rises' if rates.mean() > 0 else 'falls'} at a rate that varies with its value"
        centre[0] = stable[0]
    nudges = np.diag(1e-4 * sizes)[:moving]
    slopes = (drift(centre + nudges) - drift(centre - nudges))[:, :moving].T / (2e-4 * sizes[:moving])
    roots = np.linalg.eigvals(np.nan_to_num(slopes))
    times = data._row_times()
    duration = np.median((times[data._ends - 1] - times[data._starts]).repeat(data._lengths))
    # A pull on the positions that is slower than a track is long would describe what nobody saw.
    lasting = roots[abs(roots) * duration > (1.5 * (plan.hidden == INERTIA and count > 1) or 1e-6)]
    lasting = roots[roots != 0] if plan.homogeneous else lasting
    if plan.hidden == INERTIA and curved and not len(lasting):
        return "follows a nonlinear force"
    if plan.hidden == INERTIA and len(lasting) <= count:
        return "is a persistent walk, " + (
            f"whose velocity lasts {_time(1 / abs(lasting).max(), unit)}"
            if len(lasting)
            else "whose velocity only diffuses"
        )
    if not len(lasting):
        steady = any(
            entry.as_independent(t, *model._state[count:], as_Add=True)[0] for entry in model.drift[:count]
        )
        return "is a random walk" + " with a drift" * steady
    if curved and (count > 1 or lasting.real.max() > 0):
        cause = "force" if plan.hidden == INERTIA else "drift"
        return f"follows a nonlinear {cause}, with times down to {_time(1 / abs(lasting).max(), unit)}"
    wave = lasting[np.argmax(abs(lasting.imag) / abs(lasting))]
    if abs(wave.imag) > abs(wave.real):
        fading = f", which is damped over {_time(-1 / wave.real, unit)}" if wave.real < 0 else ""
        return f"oscillates with a period of {_time(2 * np.pi / abs(wave.imag), unit)}{fading}"
    if lasting.real.max() > 0:
        return f"grows on a time scale of {_time(1 / lasting.real.max(), unit)}"
    fast, slow = (_time(-1 / rate, unit) for rate in (lasting.real.min(), lasting.real.max()))
    spans = slow if fast == slow else f"{fast.removesuffix(' ' + unit)} to {slow}"
    level = ""
    if moving == 1 and not model.drift.has(t) and not plan.inputs:
        rest = centre[0] - drift(centre[None])[0, 0] / slopes[0, 0]
        level = f" to {rest if abs(rest) > 1e-3 * sizes[0] else 0:.4g}"
    level = " in some directions" if len(lasting) < moving else level
    return f"relaxes{level} over {spans}" + " with inertia" * (plan.hidden == INERTIA)


def _additions(plan: Plan, result: Fit, unit: str, seasonal: bool) -> Iterator[str]:
    if plan.period:
        # Only a calendar shows that a cycle comes from outside.
        period = _time(plan.period, unit, 5)
        yield (
            f"has seasons with a period of {period}"
            if seasonal
            else f"keeps a steady cycle, forced or its own, with a period of {period}"
        )
    if plan.trend is not None:
        yield "follows a trend"
    if plan.inputs:
        held = {symbol.name for symbol in sp.Tuple(result.model.drift, result.model.covariance).free_symbols}
        driving = [name for name in plan.inputs if name in held]
        yield f"is driven by {_listed(driving)}" if driving else f"shows no effect of {_listed(plan.inputs)}"
    if plan.hidden == MEMORY:
        yield f"is pushed by a noise that lasts {_time(result[plan.unused('tau')].value, unit)}"
    if plan.volatility:
        yield f"has a volatility whose clusters last {_time(1 / result[plan.unused('kappa')].value, unit)}"
    if plan.jumps:
        yield f"jumps every {_time(1 / max(result[plan.each('rate')[0]].value, 1e-300), unit)}"
    if plan.effects:
        yield f"differs between paths in its {_listed(plan.effects)}"
    if plan.bounds and plan.walls != "truncate":
        yield "wraps around" if plan.is_periodic else "meets a wall"
    if plan.errors and (plan.errors != FITTED or not plan.hidden):
        yield _SEEN[plan.errors]
