"""The arguments of `learn`: which of them go together, and the plan that they ask for."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from sdelang.data.columns import symbol_names
from sdelang.data.labels import default_names
from sdelang.data.trajectories import Trajectories
from sdelang.durations import in_seconds
from sdelang.errors import ModelError, UnsupportedError
from sdelang.estimation.automatic import signs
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
from sdelang.estimation.automatic.columns import with_inputs_and_errors
from sdelang.estimation.automatic.situation import CONSTANT, FEW_COLUMNS, LINEAR
from sdelang.estimation.automatic.smooth_columns import smooth_columns
from sdelang.estimation.estimator import Data
from sdelang.estimation.scales import TRANSFORMS
from sdelang.language.sde import SDE
from sdelang.language.spaces.polynomial import Polynomial
from sdelang.language.spaces.space import Space
from sdelang.language.spaces.span import Span
from sdelang.simulation.arguments import count_of

# The default libraries. Where one is left as it is, a plan may take a smaller one.
DRIFT, DIFFUSION = Polynomial(3), Polynomial(2)
_ERRORS = {"fitted": FITTED, "exposure": EXPOSED, "known": KNOWN, "counts": COUNTS}
_EFFECTS = {None: (), False: (), "drift": ("drift",), "noise": ("noise",), True: ("drift", "noise")}
_OF_ONE_PATH = (
    "memory",
    "jumps",
    "regimes",
    "volatility",
    "bounds",
    "period",
    "trend",
    "effects",
    "inputs",
    "errors",
)
# The arguments that no written model holds together. With inertia, a particle filter would lose its weights at each
# precise position, so the kicks and the calm spells of a velocity are left to regimes.
_APART = [
    *itertools.combinations(("memory", "jumps", "regimes", "volatility"), 2),
    *itertools.product(["inertia"], ("memory", "jumps", "volatility")),
    *itertools.product(["transform"], ("bounds", "interactions", "counts", "known")),
    *itertools.product(["interactions"], _OF_ONE_PATH),
    ("homogeneous", "inputs"),
]
_LEAVE_ONE_OUT = "Leave one out, or write the model out."


@dataclass(frozen=True)
class Request:
    """The arguments of `learn` that shape the model. Making one checks them."""

    drift: Space
    diffusion: Space
    structure: str | None
    auto: bool
    inertia: bool
    memory: bool
    jumps: bool
    regimes: int
    volatility: bool
    bounds: Any
    walls: Any
    period: Any
    trend: bool
    transform: str | None
    homogeneous: bool
    interactions: bool
    errors: str | None
    effects: bool | str | None
    inputs: Sequence[Any]

    def __post_init__(self) -> None:
        for name in ("drift", "diffusion"):
            if not isinstance(space := getattr(self, name), Space):
                raise ModelError(
                    f"{name} must be a function space, such as sl.Polynomial(3) or sl.Elementary(); got {space!r}."
                )
        count_of(self.regimes, "regimes")
        for name, choices in (("transform", TRANSFORMS), ("errors", _ERRORS), ("effects", _EFFECTS)):
            if not isinstance(value := getattr(self, name), str | bool | None) or (
                value and value not in choices
            ):
                raise ModelError(
                    f"{name} must be one of {[choice for choice in choices if choice]}; got {value!r}."
                )
        period = in_seconds(self.period)
        if period is not None and not (isinstance(period, Real) and 0 < float(period) < math.inf):
            raise ModelError(f"period must be a positive number, in the data's unit of time; got {period!r}.")
        for first, second in _APART:
            if self._asks(first) and self._asks(second):
                bursts = first == "inertia" and second != "memory"
                way_out = (
                    "For a velocity whose noise comes in bursts, use regimes=2." if bursts else _LEAVE_ONE_OUT
                )
                raise UnsupportedError(
                    f"{self._written(second)} is not supported with {self._written(first)}. {way_out}"
                )

    def _asks(self, name: str) -> bool:
        """Return whether an argument, or a kind of error, is asked for."""
        if name in _ERRORS:
            return self.errors == name
        return self.regimes > 1 if name == "regimes" else bool(getattr(self, name))

    def _written(self, name: str) -> str:
        return f'errors="{name}"' if name in _ERRORS else f"{name}={'True' * (getattr(self, name) is True)}"


def in_memory(data: Data) -> Trajectories:
    """Return the data, or the first chunk of those on disk."""
    return data if isinstance(data, Trajectories) else data._first_chunk()


def plan_for(request: Request, data: Data, noisy: bool) -> tuple[Plan, Data]:
    """Return the plan, and the data with any inputs and known errors as their last columns."""
    names = symbol_names(data.names) if data.names else _default_names(data.dim, request.drift)
    columns = dict(zip(data.names or names, names, strict=True))
    driving = _driving(request.inputs, columns)
    hidden = INERTIA if request.inertia else MEMORY if request.memory else ""
    if hidden and (count := len(names) - len(driving)) > FEW_COLUMNS:
        raise ModelError(
            f"{hidden}=True is not supported for {count} columns. Choose up to three with sl.read(..., state=[...]), "
            "or write the model out with observe=."
        )
    switching, counted = request.regimes > 1, request.errors == "counts"
    # A particle filter, pair sums and regimes with hidden states are too dear for a large library.
    dear = request.volatility or counted or (request.inertia and switching)
    plain_noise = dear or request.memory or switching or request.effects
    plan = Plan(
        tuple(name for name in names if name not in driving),
        LINEAR if request.drift is DRIFT and (dear or request.interactions) else request.drift,
        CONSTANT if request.diffusion is DIFFUSION and plain_noise else request.diffusion,
        request.structure,
        inputs=driving,
        transform=request.transform,
        homogeneous=bool(request.homogeneous),
        period=None if request.period is None else float(in_seconds(request.period)),
        trend=signs.origin_of_trend(in_memory(data)) if request.trend else None,
        hidden=hidden,
        volatility=bool(request.volatility),
        errors=_ERRORS[request.errors] if request.errors else FITTED * bool(hidden or (switching and noisy)),
        jumps=bool(request.jumps),
        regimes=int(request.regimes),
        effects=_EFFECTS[request.effects],
    )
    if plan.period:
        plan = plan.with_season(
            plan.period, min(HARMONICS, signs.resolved_harmonics(plan.period, in_memory(data)))
        )
    if plan.transform:
        plan = plan.on_scale(plan.transform, _signed(plan.columns, names, in_memory(data)))
    plan = _within(plan, request.bounds, request.walls, columns)
    plan = plan.with_waves(request.drift is DRIFT, plan.diffusion is DIFFUSION)
    if driving or plan.errors == KNOWN or (request.auto and not request.errors):
        plan, data = with_inputs_and_errors(plan, data, names, request.auto)
    seen_as_they_are = not (plan.hidden or plan.volatility or plan.errors or plan.transform or switching)
    if seen_as_they_are and not (plan.inputs or plan.homogeneous or request.interactions):
        plan = plan._replace(smooth=smooth_columns(plan, in_memory(data)))
    return plan, data


def _signed(columns: Sequence[str], names: Sequence[str], data: Trajectories) -> tuple[str, ...]:
    """Return the columns that go below zero, which a transform leaves. If all do, it is left to refuse them."""
    signed = tuple(name for name in columns if (data._rows[..., names.index(name)] < 0).any())
    return signed if len(signed) < len(columns) else ()


def _driving(inputs: Any, columns: Mapping[str, str]) -> tuple[str, ...]:
    """Return the symbols' names for the columns that are inputs."""
    listed = [
        str(name)
        for name in ([inputs] if isinstance(inputs, str) or hasattr(inputs, "name") else inputs or ())
    ]
    names = tuple(dict.fromkeys(columns.get(name, name) for name in listed))
    if not set(names) < set(columns.values()):
        raise ModelError(f"inputs must name some, but not all, of the columns {list(columns)}; got {listed}.")
    return names


def _within(plan: Plan, bounds: Any, walls: Any, columns: Mapping[str, str]) -> Plan:
    """Return the plan with its bounds and walls."""

    def pairs(given: Any) -> Any:
        if not isinstance(given, Mapping):
            return tuple(given) if isinstance(given, list) else given
        return tuple((columns.get(str(key), str(key)), pairs(value)) for key, value in given.items())

    if bounds is None and walls == "truncate":
        return plan
    # A model without dynamics checks them.
    SDE(
        dict.fromkeys(plan.state, 0),
        bounds=dict(pairs(bounds)) if isinstance(bounds, Mapping) else bounds,
        walls=dict(pairs(walls)) if isinstance(walls, Mapping) else walls,
    )
    return plan._replace(bounds=pairs(bounds or {}), walls=pairs(walls))


def _default_names(dim: int, drift: Space) -> tuple[str, ...]:
    if isinstance(drift, Span) and len(drift.variables) == dim:
        return tuple(variable.name for variable in drift.variables)
    return default_names(dim)
