"""Simulating a model."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sdelang.codegen.runtime import random
from sdelang.data.trajectories import Trajectories
from sdelang.errors import SimulationError, require_torch
from sdelang.language.model import Model, require_complete
from sdelang.language.starts import STATIONARY, Start, with_starts
from sdelang.language.symbols import t
from sdelang.memory import shortfall
from sdelang.progress import progress
from sdelang.simulation import arguments, fields, particles, paths as independent
from sdelang.simulation.damping import check_damping
from sdelang.simulation.declared_start import declared_time, drawn_start
from sdelang.simulation.events import absorbed, check_truncation
from sdelang.simulation.individuals import drawn_effects, in_draws, with_constant_states, with_first_regime
from sdelang.simulation.inputs import input_values, with_impulses_as_rates
from sdelang.simulation.measuring import observe
from sdelang.simulation.taming import check_taming

# Each has METHODS, initial_states, noise_shape and run.
_KINDS: dict[str, Any] = {"sde": independent, "particles": particles, "field": fields}


def simulate(
    model: Model,
    x0: Any,
    t_end: float,
    dt: float,
    paths: int | None = None,
    *,
    seed: int | np.random.Generator | np.random.SeedSequence | None = None,
    method: str | None = None,
    save_every: int | str = 1,
    backend: str = "numba",
    noise: Any = None,
    t_start: float = 0.0,
    device: Any = None,
    inputs: Mapping[Any, Any] | None = None,
    hidden: bool = False,
) -> Trajectories:
    """Simulate paths of a model that has no unknowns left.

    Parameters
    ----------
    model : Model
        An SDE, a particle system or an SPDE.
    x0 : number, array, dict, "stationary" or None
        (dim,), (paths, dim) or a dict by state; "stationary" needs one state. None takes the model's own
        `start` and `t_start`. For particles,
        (particles, dim) or (paths, particles, dim). For a field, a number or an expression for its
        profile, the coefficients of its modes, or "stationary"; and for several, a dict of those by name.
    t_end, dt : float
        The last time, and the step. A timedelta counts in seconds.
    paths : int, optional
        By default 1, or as many as `x0` or `noise` has.
    seed : int, Generator or SeedSequence, optional
        Fixes path k, whatever the number of paths or threads. A run that continues another needs a new
        seed, or it repeats that run's noise. A NumPy Generator gives a new one at each call.
    method : str, optional
        "euler" (the default), "milstein" (for commuting noise), "taylor" (strong order 1.5, for additive,
        scalar or diagonal noise), "implicit" for stiff drifts, or "tamed" for drifts like -x³. For
        fields, "etdrk2" (of order 2 in the drift), "exponential" (of order 1, and the default for one field with
        additive noise and zero edges) or "euler".
    save_every : int or "last"
        Keep the start and every n-th step, or only the last.
    backend : {"numba", "torch"}
        With "torch" the values are a tensor, differentiable by `x0`, `noise` and any tensors given to
        `subs`. A seed gives the same noise on both.
    noise : array, optional
        (paths, steps, noises) independent Wiener increments of variance dt, in the order of
        `model.noises`. A declared covariance is applied to them by its Cholesky factor. For particles,
        (paths, steps, particles, noises). For fields, (paths, steps, modes of all the noises).
        "taylor" also takes twice as many, and the second half then fixes the areas under the paths.
    t_start : float
        The first time.
    device : torch.device or str, optional
        For the torch backend.
    inputs : dict, optional
        For each input of the model: a number, an expression in `t`, a dict from time to value, or an array over
        the steps or the saved times, with one row or one for each path.
    hidden : bool
        For a model with `observe=`, return the states of the same paths, and not what is observed. Any regime
        follows the states.

    Returns
    -------
    Trajectories
        The states, or the observed columns; and then any inputs.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> sl.simulate(model, 0, t_end=1, dt=0.01, paths=5, seed=0)
    Trajectories of x: 5 paths of 101 points, step 0.01, no gaps
    """
    require_complete(model, "simulate", drawn=True)
    kind = _KINDS[model._kind]
    if method is None:
        method = fields.default_method(model) if kind is fields else kind.METHODS[0]
    if method not in kind.METHODS:
        raise SimulationError(
            f"method must be one of {list(kind.METHODS)} for this kind of model; got {method!r}."
        )
    if backend not in ("numba", "torch") or (device is not None and backend != "torch"):
        raise SimulationError(
            f'backend must be "numba" or "torch", and only torch has a device; got {backend!r}.'
        )
    if arguments.is_stationary(x0) and model._template.drawn:
        x0, model = None, model._with_equations(with_starts(model._template, x0, None))
    if x0 is None and model._template.starts:
        t_start = declared_time(model, t_start)
        # The stationary law of a single state is known whatever its form.
        if model._template.starts == (Start(STATIONARY),) and not (
            model._template.inputs or model._template.drawn
        ):
            x0 = "stationary"
    declared = x0 is None and bool(model._template.starts)
    schedule, key = arguments.schedule(model, t_start, t_end, dt, save_every), random.key_from(seed)
    when = [schedule.start] if kind is fields else []
    start = np.zeros((1, len(model.state))) if declared else kind.initial_states(model, x0, *when)
    shape = kind.noise_shape(model, start)
    if method == "taylor" and np.ndim(noise) == 3 and np.shape(noise)[2] == 2 * len(model.noises):
        shape = {name: 2 * count for name, count in shape.items()}
    increments = None if noise is None else arguments.given_noise(noise, schedule.steps, shape)
    driving = input_values(model, inputs, schedule)
    model = with_impulses_as_rates(model, schedule.step)
    count = arguments.path_count(
        paths,
        x0=len(start) if len(start) > 1 else None,
        noise=None if increments is None else len(increments),
        inputs=len(driving) if driving is not None and len(driving) > 1 else None,
    )
    if too_large := shortfall(8 * count * schedule.saves * math.prod(start.shape[1:])):
        raise SimulationError(
            f"Saving {count:,} paths at {schedule.saves:,} times takes {too_large}. "
            'Use save_every=n or save_every="last", or fewer paths.'
        )
    if backend == "torch":
        require_torch('backend="torch"')
    regime = [symbol.name for symbol in model._template.drawn[len(model._template.effects) :]]
    names, states, (model, draws) = model._names, len(model.state), in_draws(model)
    drawn = drawn_effects(key, count, len(draws))
    firsts = [*drawn, *([] if driving is None else driving[:, 0].T), schedule.start]
    given = dict(zip([*draws, *model._template.between_samples, t], firsts, strict=False))
    if declared:
        x0 = start = drawn_start(model, key, count, given)
    start = np.broadcast_to(start, (count, *start.shape[1:]))
    if draws:
        model, start = with_constant_states(model, draws), np.hstack([start, drawn.T])
    if regime:
        start = with_first_regime(model, start, given)
    request = arguments.Request(
        model, start, schedule, key, increments, method, backend, device, x0, noise, driving, len(draws)
    )
    with progress("simulating", "steps", count * schedule.steps):
        saved = kind.run(request)
    values = saved[..., : len(model._names)]
    if method == "tamed":
        check_taming(model, arguments.with_inputs(request, start), values, schedule)
    if method == "implicit":
        check_damping(model, values, schedule)
    check_truncation(model, values, schedule)
    if model._template.observed and not hidden:
        values, names = observe(request, saved), model._columns
    elif draws:
        shown = [*names[:states], *regime * hidden, *names[states:]]
        values, names = values[..., list(map(model._names.index, shown))], tuple(shown)
    if (gone := absorbed(model, saved)) is not None:
        values = values.clone() if backend == "torch" else values
        values[gone] = math.nan
    return Trajectories._from_simulation(
        values[:, 1:] if schedule.last_only else values,
        schedule.clock,
        names,
        gone is not None and bool(gone.any()),
    )
