"""Fitting without writing a model."""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any, cast

from sdelang.data.columns import symbol_names
from sdelang.data.labels import default_names
from sdelang.data.trajectories import OnDisk, Trajectories, require_trajectories
from sdelang.errors import ModelError, UnsupportedError
from sdelang.estimation.automatic.auto import learn_automatically
from sdelang.estimation.automatic.candidates import (
    Candidates,
    first_order,
    with_inertia,
    with_memory,
    with_regimes,
    with_volatility,
)
from sdelang.estimation.automatic.smooth_columns import smooth_columns
from sdelang.estimation.combinations import Options
from sdelang.estimation.estimators.library.estimator import FEWEST_STATES
from sdelang.estimation.estimators.library.structure import is_global
from sdelang.estimation.feasibility import SpaceUse, require_room
from sdelang.estimation.fit import fit, options_of
from sdelang.estimation.notes import Note
from sdelang.estimation.result.fit import Fit
from sdelang.language.sde import SDE
from sdelang.language.spaces.elementary import Elementary
from sdelang.language.spaces.fourier import Fourier
from sdelang.language.spaces.polynomial import Polynomial
from sdelang.language.spaces.space import Space
from sdelang.language.spaces.span import Span
from sdelang.simulation.arguments import count_of

_DRIFT, _DIFFUSION = Polynomial(3), Polynomial(2)
_MOST_COLUMNS_WITH_HIDDEN_STATES = 3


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
        Fit the plain model, and then the classes that its checks point to: measurement noise, long steps, stray
        points, jumps, inertia and memory. The best is returned, with the others in its `alternatives`.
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
            raise ModelError(f"{name} must be a function space, such as sl.Polynomial(3); got {space!r}.")
    names = symbol_names(data.names) if data.names else _default_names(data.dim, drift)
    _require_room(data.dim, drift, diffusion, Options(options.get("method", "likelihood"), sparse))
    library = _within(Candidates(names, drift, diffusion, structure), bounds, walls, data.names or names)
    library = library._replace(plain_noise=diffusion is _DIFFUSION)
    hidden = {"regimes": count_of(regimes, "regimes") > 1, "volatility": volatility}
    if auto:
        _require_open_choice(data, {"inertia": inertia, "memory": memory, "jumps": jumps} | hidden | options)
        plain = first_order(library, smooth_columns(library, cast(Trajectories, data)))
        chosen = {name: value for name, value in options.items() if value}
        return learn_automatically(
            library, plain, cast(Trajectories, data), options_of(sparse=sparse, **chosen)
        )
    kinds = {"inertia": inertia, "memory": memory and not inertia, "jumps": jumps} | hidden
    if (
        len(asked := [f"{name}=" + ("" if name == "regimes" else "True") for name in kinds if kinds[name]])
        > 1
    ):
        raise UnsupportedError(
            f"{asked[1]} is not supported with {asked[0]}. Leave one out, or write the model out."
        )
    if volatility:
        return fit(
            with_volatility(library if drift is not _DRIFT else library._replace(drift=Polynomial(1))),
            data,
            **options,
        )
    if regimes > 1:
        options = {name: value for name, value in options.items() if name != "coarse" or not value} | (
            {"method": "filter"} if options.get("coarse") else {}
        )
        noisy = bool(options.pop("noisy", False))
        return fit(with_regimes(library, int(regimes), noisy), data, sparse=sparse, **options)
    if inertia or memory:
        # The filter allows for both anyway.
        options = {name: value for name, value in options.items() if name not in ("coarse", "noisy")}
        return fit(_with_hidden_states(library, inertia, memory), data, sparse=sparse, **options)
    if (
        isinstance(drift, Elementary)
        and library.diffusion is _DIFFUSION
        and not (jumps or options.get("noisy"))
    ):
        # The same candidates, but chosen from the sums that the search has at hand.
        library = library._replace(diffusion=Elementary((), degree=_DIFFUSION.degree))
    smooth = smooth_columns(library, data if isinstance(data, Trajectories) else data._first_chunk())
    result = fit(first_order(library, smooth, bool(jumps)), data, sparse=sparse, **options)
    listed = ", ".join(names[k] for k, _ in smooth)
    note = f"The increments of {listed} are smooth, so the model gives them no noise of their own."
    return result._with_notes([Note(note), *result._notes]) if smooth else result


def _require_open_choice(data: Any, options: Mapping[str, Any]) -> None:
    require_trajectories(data, "auto=True")
    for name in ("inertia", "memory", "jumps", "regimes", "volatility", "coarse", "noisy", "method"):
        if options.get(name):
            raise ModelError(f"auto=True chooses {name} itself. Leave one of the two out.")


def _within(library: Candidates, bounds: Any, walls: Any, columns: Sequence[str]) -> Candidates:
    """Return the candidates with their bounds and walls, and with waves for the periodic columns."""
    renamed = dict(zip(columns, library.names, strict=True))

    def pairs(given: Any) -> Any:
        if not isinstance(given, Mapping):
            return tuple(given) if isinstance(given, list) else given
        return tuple((renamed.get(str(key), str(key)), pairs(value)) for key, value in given.items())

    if bounds is None and walls == "truncate":
        return library
    # A model without dynamics checks them.
    checked = SDE(
        dict.fromkeys(library.state, 0),
        bounds=dict(pairs(bounds)) if isinstance(bounds, Mapping) else bounds,
        walls=dict(pairs(walls)) if isinstance(walls, Mapping) else walls,
    )
    library, boxes = library._replace(bounds=pairs(bounds or {}), walls=pairs(walls)), checked._template.boxes

    def periodic(space: Space, default: Space, order: int) -> Space:
        if space is not default or not any(boxes):
            return space
        order = order if len(boxes) == 1 else 2 if len(boxes) == 2 and order > 2 else 1
        factors = [Fourier(order, box[1] - box[0]) if box else Polynomial(order) for box in boxes]
        return functools.reduce(operator.mul, factors)

    return library._replace(
        drift=periodic(library.drift, _DRIFT, 3), diffusion=periodic(library.diffusion, _DIFFUSION, 2)
    )


def _with_hidden_states(library: Candidates, inertia: bool, memory: bool) -> SDE:
    if inertia and memory:
        raise ModelError(
            "inertia=True is not supported with memory=True. Try each, or write the model out with observe=."
        )
    if len(library.names) > _MOST_COLUMNS_WITH_HIDDEN_STATES:
        raise ModelError(
            f"{'inertia' if inertia else 'memory'}=True is not supported for {len(library.names)} columns. Choose "
            "up to three with sl.read(..., state=[...]), or write the model out with observe=."
        )
    if inertia:
        return with_inertia(library)
    return with_memory(library)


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
