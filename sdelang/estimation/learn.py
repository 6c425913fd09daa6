"""Fitting without writing a model."""

import itertools
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from sdelang.data.columns import symbol_names
from sdelang.data.labels import default_names
from sdelang.data.trajectories import OnDisk, Trajectories, require_trajectories
from sdelang.durations import in_seconds
from sdelang.errors import ModelError, UnsupportedError
from sdelang.estimation.automatic import signs
from sdelang.estimation.automatic.auto import learn_automatically
from sdelang.estimation.automatic.candidates import (
    COUNTS,
    EXPOSED,
    FITTED,
    INERTIA,
    KNOWN,
    MEMORY,
    VOLATILITY,
    Plan,
)
from sdelang.estimation.automatic.columns import with_inputs_and_errors
from sdelang.estimation.automatic.crowds import with_or_without_interactions
from sdelang.estimation.automatic.interactions import learn_interactions
from sdelang.estimation.automatic.planned import fit_plan
from sdelang.estimation.automatic.situation import CONSTANT, FEW_COLUMNS, LINEAR
from sdelang.estimation.automatic.smooth_columns import smooth_columns
from sdelang.estimation.behaviour import misbehaviour, with_findings
from sdelang.estimation.combinations import Options
from sdelang.estimation.estimators.library.estimator import FEWEST_STATES
from sdelang.estimation.estimators.library.structure import is_global
from sdelang.estimation.feasibility import SpaceUse, require_room
from sdelang.estimation.fit import announced, options_of
from sdelang.estimation.notes import Note
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.scales import TRANSFORMS
from sdelang.language.sde import SDE
from sdelang.language.spaces.polynomial import Polynomial
from sdelang.language.spaces.space import Space
from sdelang.language.spaces.span import Span
from sdelang.simulation.arguments import count_of

_DRIFT, _DIFFUSION = Polynomial(3), Polynomial(2)
_ERRORS = {"fitted": FITTED, "exposure": EXPOSED, "known": KNOWN, "counts": COUNTS}
_EFFECTS = {None: (), False: (), "drift": ("drift",), "noise": ("noise",), True: ("drift", "noise")}
# The parts of a plan that no written model holds together.
_APART = [
    *itertools.combinations(("inertia=True", "memory=True", "jumps=True", "regimes=", "volatility=True"), 2),
    *itertools.product(["transform="], ("bounds=", "interactions=True", 'errors="counts"', 'errors="known"')),
    *itertools.product(
        ["interactions=True"], ("memory=True", "jumps=True", "regimes=", "volatility=True", "bounds=")
    ),
    *itertools.product(["interactions=True"], ("period=", "trend=True", "effects=", "inputs=", "errors=")),
    ("homogeneous=True", "inputs="),
]


def learn(
    data: Trajectories | OnDisk,
    drift: Space = _DRIFT,
    diffusion: Space = _DIFFUSION,
    *,
    structure: str | None = None,
    sparse: bool = True,
    auto: bool = False,
    inertia: bool = False,
    memory: bool = False,
    jumps: bool = False,
    regimes: int = 1,
    volatility: bool = False,
    bounds: Mapping[Any, tuple[Any, Any]] | None = None,
    walls: Any = "truncate",
    period: float | None = None,
    trend: bool = False,
    transform: str | None = None,
    homogeneous: bool = False,
    interactions: bool = False,
    errors: str | None = None,
    effects: bool | str | None = None,
    inputs: Sequence[Any] = (),
    **options: Any,
) -> Fit:
    """Learn f and Σ as short formulas in all the columns, without writing a model.

    Parameters
    ----------
    data : Trajectories or Scan
        Each column is a state. One that is the integral of others, as x is beside its velocity, gets no noise.
    drift, diffusion : Space
        The candidates for each component of f, and for each entry of Σ.
    structure : {"full", "diagonal", "scalar"}, optional
        Of Σ. By default it is full, but with more than three columns only its diagonal varies with the
        state.
    sparse : bool
        Keep only the terms that the data support.
    auto : bool
        Start from the simplest model, and add whichever of the features below the data pay for, as long as the
        model then behaves like them. The models that were tried are in the result's `alternatives`.
    inertia : bool
        The columns are positions, with hidden velocities: dx = v dt, dv = f(x, v) dt + noise. The states are
        the positions and then the velocities. The measurement noise `r` is estimated too.
    memory : bool
        The noise is coloured: dx = (f(x) + n) dt, where n is an Ornstein–Uhlenbeck process of time `tau`. The
        states are x and then n. `r` is estimated too, and Σ is constant unless `diffusion` is given.
    jumps : bool
        Each column also jumps, at a constant `rate`, by normal sizes of `jump_mean` and `jump_std`.
    regimes : int
        So many regimes each have their own f and Σ, numbered as in `f_0`, and switch at rates such as `rate_0_1`.
        Σ is constant in each, unless `diffusion` is given.
    volatility : bool
        For one column: its noise is `sigma` times exp(h/2), where the hidden h relaxes at the rate `kappa` and has
        a noise of size `xi`. The drift is linear unless `drift` is given, and no terms are selected.
    bounds, walls
        As for `SDE`, by the names of the columns. A periodic column gets a Fourier library, unless spaces are given.
    period : float, optional
        Of a season, whose first two harmonics join the drift as `season`.
    trend : bool
        A parabola in time joins the drift as `trend`.
    transform : {"log", "sqrt"}, optional
        Learn the dynamics of this function of positive columns. The fit still simulates and forecasts in their units.
    homogeneous : bool
        No term depends on position, and no direction is special. With inertia, f is the force along the velocity,
        over the speed, and both f and Σ are functions of the squared speed.
    interactions : bool
        For particles: a pair force `phi` within a cutoff that is found, and the external force, which is linear unless
        `drift` is given. With inertia there is also an alignment `psi`, and a propulsion `g`.
    errors : {"fitted", "exposure", "known", "counts"}, optional
        The columns have errors of a size `r`; are also averaged over each step; have the errors that the data give
        in another column; or are Poisson counts, whose mean's logarithm follows the dynamics.
    effects : {"drift", "noise", True}, optional
        Each path has its own `offset` of the drift, its own `size` of the noise, or both.
    inputs : list of names
        These columns drive the others, and have no equation.
    **options
        As for `fit`.

    Returns
    -------
    Fit
        The drift of column x is the unknown `f_x`, and Σ is `Sigma`. With one column they are `f` and
        `Sigma`.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> sl.learn(data).table().value.round(1).to_dict()
    {'f[x]': -1.0, 'Sigma[1]': 1.0}
    """
    if not isinstance(data, OnDisk):
        require_trajectories(data, "learn")
    for name, space in (("drift", drift), ("diffusion", diffusion)):
        if not isinstance(space, Space):
            raise ModelError(
                f"{name} must be a function space, such as sl.Polynomial(3) or sl.Elementary(); got {space!r}."
            )
    names = symbol_names(data.names) if data.names else _default_names(data.dim, drift)
    _require_room(data.dim, drift, diffusion, Options(options.get("method", "likelihood"), sparse))
    columns = dict(zip(data.names or names, names, strict=True))
    given = {
        "inertia=True": inertia,
        "memory=True": memory,
        "jumps=True": jumps,
        "volatility=True": volatility,
    }
    given |= {"regimes=": count_of(regimes, "regimes") > 1, "interactions=True": interactions}
    if auto:
        _require_open_choice(data, given, options)
    named: dict[str, Any] = {
        "transform=": transform,
        "bounds=": bounds,
        "period=": period,
        "trend=True": trend,
        "effects=": effects,
    }
    named |= {
        "inputs=": inputs,
        "homogeneous=True": homogeneous,
        "errors=": errors,
        f'errors="{errors}"': errors,
    }
    _require_sound(
        given | named, len(names) - len(driving := _driving(inputs, columns)), period := in_seconds(period)
    )
    hidden = INERTIA if inertia else MEMORY if memory else VOLATILITY if volatility else ""
    plan = Plan(
        tuple(name for name in names if name not in driving),
        LINEAR if drift is _DRIFT and (volatility or interactions or errors == "counts") else drift,
        CONSTANT
        if diffusion is _DIFFUSION and (memory or regimes > 1 or effects or errors == "counts")
        else diffusion,
        structure,
        inputs=driving,
        transform=transform,
        homogeneous=bool(homogeneous),
        period=None if period is None else float(period),
        trend=signs.origin_of_trend(_in_memory(data)) if trend else None,
        hidden=hidden,
        errors=_ERRORS[errors]
        if errors
        else FITTED * (inertia or memory or (regimes > 1 and bool(options.get("noisy")))),
        jumps=bool(jumps),
        regimes=int(regimes),
        effects=_EFFECTS[effects],
    )
    plan = _within(plan, bounds, walls, columns).with_waves(drift is _DRIFT, plan.diffusion is _DIFFUSION)
    if driving or errors == "known" or (auto and not errors):
        plan, data = with_inputs_and_errors(plan, data, names, auto)
    if not (
        plan.hidden
        or plan.errors
        or plan.regimes > 1
        or plan.inputs
        or transform
        or homogeneous
        or interactions
    ):
        plan = plan._replace(smooth=smooth_columns(plan, _in_memory(data)))
    if plan.regimes > 1 and options.get("coarse"):
        options["method"] = "filter"
    if (plan.errors and plan.hidden != VOLATILITY) or plan.regimes > 1:
        # The filter allows for both anyway.
        options = {name: value for name, value in options.items() if name not in ("coarse", "noisy")}
    chosen = options_of(
        sparse=sparse, **({name: value for name, value in options.items() if value} if auto else options)
    )
    if auto:
        assert isinstance(data, Trajectories)
        result = learn_automatically(
            plan, drift is _DRIFT, diffusion is _DIFFUSION, data._particles_as_paths(), chosen
        )
        return announced(with_or_without_interactions(result, plan, drift is _DRIFT, data, chosen))
    result = learn_interactions(plan, data, chosen).result if interactions else fit_plan(plan, data, chosen)
    return announced(_reviewed(result, plan, data))


def _in_memory(data: Trajectories | OnDisk) -> Trajectories:
    return data if isinstance(data, Trajectories) else data._first_chunk()


def _reviewed(result: Fit, plan: Plan, data: Trajectories | OnDisk) -> Fit:
    """Return the fit with what its simulations show, and with notes on how the columns were taken."""
    notes = []
    if listed := ", ".join(plan.names[k] for k, _ in plan.smooth):
        notes.append(
            Note(f"The increments of {listed} are smooth, so the model gives them no noise of their own.")
        )
    if (data.particles or 1) > 1 and result.model._kind == "sde":
        notes.append(
            Note("The particles were taken as independent paths. If they interact, use interactions=True.")
        )
    trained = not (plan.drift.linear and plan.diffusion.linear)
    findings = [] if trained else misbehaviour(result, _in_memory(data))
    return with_findings(result._with_notes([*notes, *result._notes]), findings)


def _require_open_choice(data: Any, given: Mapping[str, Any], options: Mapping[str, Any]) -> None:
    require_trajectories(data, "auto=True")
    asked = {name.partition("=")[0]: value for name, value in given.items()}
    for name, value in (asked | {name: options.get(name) for name in ("coarse", "noisy", "method")}).items():
        if value:
            raise ModelError(f"auto=True chooses {name} itself. Leave one of the two out.")


def _require_sound(given: Mapping[str, Any], count: int, period: Any) -> None:
    for name, choices in (("transform", TRANSFORMS), ("errors", _ERRORS), ("effects", _EFFECTS)):
        if not isinstance(value := given[f"{name}="], str | bool | None) or (value and value not in choices):
            raise ModelError(
                f"{name} must be one of {[choice for choice in choices if choice]}; got {value!r}."
            )
    if period is not None and not (isinstance(period, Real) and 0 < float(period) < math.inf):
        raise ModelError(f"period must be a positive number, in the data's unit of time; got {period!r}.")
    for first, second in _APART:
        if given.get(first) and given.get(second):
            raise UnsupportedError(
                f"{second} is not supported with {first}. Leave one out, or write the model out."
            )
    for name in ("inertia=True", "memory=True"):
        if given[name] and count > FEW_COLUMNS:
            raise ModelError(
                f"{name} is not supported for {count} columns. Choose up to three with sl.read(..., state=[...]), "
                "or write the model out with observe=."
            )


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


def _require_room(dim: int, drift: Space, diffusion: Space, options: Options) -> None:
    """Refuse too large a library before the model is written out, which for very many states takes a while itself."""
    spaces = [space for space in (drift, diffusion) if space.arity is None]
    if dim >= FEWEST_STATES and len(spaces) == 2:
        shared = not options.in_stages and all(map(is_global, spaces))
        require_room(
            [SpaceUse("f", drift, dim, dim, False), SpaceUse("Sigma", diffusion, dim, dim, True)],
            options,
            shared,
        )


def _default_names(dim: int, drift: Space) -> tuple[str, ...]:
    if isinstance(drift, Span) and len(drift.variables) == dim:
        return tuple(variable.name for variable in drift.variables)
    return default_names(dim)
