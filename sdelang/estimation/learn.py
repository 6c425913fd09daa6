"""Fitting without writing a model."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from sdelang.data.frames import Frames
from sdelang.data.trajectories import OnDisk, Trajectories, require_trajectories
from sdelang.errors import ModelError, UnsupportedError
from sdelang.estimation.automatic.auto import learn_automatically
from sdelang.estimation.automatic.candidates import Plan
from sdelang.estimation.automatic.interactions import learn_interactions
from sdelang.estimation.automatic.planned import fit_plan
from sdelang.estimation.automatic.request import DIFFUSION, DRIFT, Request, in_memory, plan_for
from sdelang.estimation.behaviour import misbehaviour, with_findings
from sdelang.estimation.combinations import Options
from sdelang.estimation.estimators.library.estimator import FEWEST_STATES
from sdelang.estimation.estimators.library.structure import is_global
from sdelang.estimation.feasibility import SpaceUse, require_room
from sdelang.estimation.fit import announced, options_of
from sdelang.estimation.local.learn import learn_fields
from sdelang.estimation.notes import Note
from sdelang.estimation.result.fit import Fit
from sdelang.language.spaces.polynomial import Polynomial
from sdelang.language.spaces.space import Space


def learn(
    data: Trajectories | OnDisk | Frames,
    drift: Space = DRIFT,
    diffusion: Space = DIFFUSION,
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
    data : Trajectories, Scan or Frames
        Each column is a state. One that is the integral of others, as x is beside its velocity, gets no noise.
        For frames, an SPDE is selected from derivatives and products. Only the degree of `drift` applies to those.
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
        The noise is multiplied by exp(h/2), and for one column is `sigma` times that. The hidden h relaxes at the rate
        `kappa` and has a noise of size `xi`. The drift is linear unless `drift` is given, and no terms are selected.
    bounds, walls
        As for `SDE`, by the names of the columns. A periodic column gets a Fourier library, unless spaces are given.
    period : float, optional
        Of a season, whose first two harmonics join the drift as `season`.
    trend : bool
        A parabola in time joins the drift as `trend`.
    transform : {"log", "sqrt"}, optional
        Learn the dynamics of this function of the columns, but for any that go below zero. The fit still simulates
        and forecasts in their units.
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
    request = Request(drift, diffusion, structure, auto, inertia, memory, jumps, regimes, volatility, bounds, walls,
                      period, trend, transform, homogeneous, interactions, errors, effects, inputs)  # fmt: skip
    if isinstance(data, Frames):
        return announced(_from_frames(data, request, sparse, options))
    if not isinstance(data, OnDisk):
        require_trajectories(data, "learn")
    _require_room(data.dim, drift, diffusion, Options(options.get("method", "likelihood"), sparse))
    if auto:
        _require_open_choice(data, request, options)
    plan, data = plan_for(request, data, bool(options.get("noisy")))
    chosen = options_of(sparse=sparse, **_for_the_plan(options, plan, auto))
    if auto:
        assert isinstance(data, Trajectories)
        return announced(learn_automatically(plan, drift is DRIFT, diffusion is DIFFUSION, data, chosen))
    result = learn_interactions(plan, data, chosen).result if interactions else fit_plan(plan, data, chosen)
    return announced(_reviewed(result, plan, data))


def _from_frames(frames: Frames, request: Request, sparse: bool, options: dict[str, Any]) -> Fit:
    defaults = inspect.signature(learn).parameters
    given = [name for name, value in vars(request).items() if value != defaults[name].default]
    if refused := [name for name in (*given, *["sparse"] * (not sparse)) if name not in ("drift", "auto")]:
        raise UnsupportedError(
            f"{refused[0]}= is not supported for frames. Declare an sl.SPDE, and use sl.fit."
        )
    if not isinstance(request.drift, Polynomial) or not request.drift.degree:
        raise UnsupportedError("For frames, drift gives the degree of the products, as in sl.Polynomial(3).")
    return learn_fields(frames, request.drift.degree, options_of(**options))


def _for_the_plan(options: dict[str, Any], plan: Plan, auto: bool) -> dict[str, Any]:
    """Return the options without the corrections that the plan's filter makes anyway."""
    if plan.regimes > 1 and options.get("coarse"):
        options = options | {"method": "filter"}
    filtered = (plan.errors and not plan.volatility) or plan.regimes > 1
    return {
        name: value
        for name, value in options.items()
        if not (filtered and name in ("coarse", "noisy")) and (value or not auto)
    }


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
    findings = [] if trained else misbehaviour(result, in_memory(data))
    return with_findings(result._with_notes([*notes, *result._notes]), findings)


def _require_open_choice(data: Any, request: Request, options: Mapping[str, Any]) -> None:
    require_trajectories(data, "auto=True")
    asked = {
        name: getattr(request, name) for name in ("inertia", "memory", "jumps", "volatility", "interactions")
    }
    asked |= {"regimes": request.regimes > 1} | {
        name: options.get(name) for name in ("coarse", "noisy", "method")
    }
    for name, value in asked.items():
        if value:
            raise ModelError(f"auto=True chooses {name} itself. Leave one of the two out.")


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
