"""Carrying the uncertainty of a fit's estimates over to whatever is computed from its model."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sdelang.errors import ModelError
from sdelang.estimation.result.covariance import places_of
from sdelang.estimation.result.estimates import FunctionEstimate
from sdelang.estimation.result.fit import Fit
from sdelang.language.fitted import Expansion
from sdelang.language.model import Model, require_complete
from sdelang.simulation.evaluate import depends_on_time

_NUDGE = 1e-3  # in standard errors
_ROUNDS = 100  # of draws, to find enough within the bounds


def require_fit(result: Any, verb: str) -> None:
    if not isinstance(result, Fit):
        raise ModelError(f"{verb} takes the result of sl.fit or sl.learn, not {type(result).__name__}.")


def complete(model: Model | Fit, verb: str, drawn: bool = False) -> Model:
    model = model.model if isinstance(model, Fit) else model
    require_complete(model, verb, drawn)
    return model


def dynamics_of(given: Model | Fit, verb: str, timeless: bool = True, drawn: bool = False) -> Model:
    """An SDE that runs by itself, without its instruments. It may have effects or regimes if `drawn`."""
    model = complete(given, verb, drawn)
    if model._kind != "sde":
        raise ModelError(
            f"{verb} is not supported for particles or fields. Simulate them, and look at the paths."
        )
    if model._template.inputs or (timeless and depends_on_time(model._latent)):
        cause = "inputs" if model._template.inputs else "a dependence on time"
        raise ModelError(
            f"{verb} is not supported for a model with {cause}. Write the model with a fixed value for it."
        )
    return model._latent


def directions_of(given: Model | Fit) -> np.ndarray:
    """Changes of the estimates by one standard error each, as rows. A plain model has none."""
    if not isinstance(given, Fit) or given._joint is None:
        return np.zeros((0, 0))
    return given._joint.T[given._joint.any(axis=0)]


def shifted(result: Fit, change: np.ndarray) -> Model:
    keys, values = {key.name: key for key in result.model._values}, dict[Any, Any]()
    for name, place in places_of(result._estimates).items():
        old, own = result.model._values[keys[name]], change[place]
        if isinstance(old, Expansion):
            moves = zip(old.coefficients, old.basis.to_user @ own, strict=False)
            coefficients = tuple(replace(c, value=c.value + move) for c, move in moves)
            values[keys[name]] = replace(old, weights=tuple(old.weights + own), coefficients=coefficients)
        else:
            values[keys[name]] = float(
                np.clip(float(old) + own[0], *result.model._knowledge.limits(keys[name]))
            )
    return result.model._with(values)


def _revives_a_term(given: Model | Fit, change: np.ndarray) -> bool:
    """Return whether this change of the estimates moves a term that the fit has dropped."""
    assert isinstance(given, Fit)
    for name, place in places_of(given._estimates).items():
        if isinstance(estimate := given._estimates[name], FunctionEstimate) and change[place].any():
            if not (expansion := estimate._expansion).coefficients:
                continue
            dropped = (estimate._stderrs == 0) & np.array([not c.value for c in expansion.coefficients])
            moves = expansion.basis.from_user @ (dropped * (expansion.basis.to_user @ change[place]))
            if abs(moves).max() > 1e-6 * abs(change[place]).max():
                return True
    return False


def _room(result: Fit) -> np.ndarray:
    """Return the least and the greatest change of each estimate that its bounds allow."""
    assert result._joint is not None
    room, keys = (
        np.tile([[-np.inf], [np.inf]], len(result._joint)),
        {key.name: key for key in result.model._values},
    )
    for name, place in places_of(result._estimates).items():
        if not isinstance(value := result.model._values[keys[name]], Expansion):
            room[:, place.start] = np.subtract(result.model._knowledge.limits(keys[name]), float(value))
    return room


def drawn(given: Model | Fit, count: int, random: np.random.Generator) -> Iterator[Model]:
    """Yield models from the normal law of the estimates, in opposite pairs so that their mean is exact.

    They have the printed terms only, since a trace of a dropped power would blow up far from the data.
    The law is cut off at the parameters' bounds. On a bound, as with a rate of zero, a model is of another kind.
    """
    if not len(
        directions := [change for change in directions_of(given) if not _revives_a_term(given, change)]
    ):
        yield complete(given, "this", drawn=True)
        return
    assert isinstance(given, Fit)
    (lows, highs), changes = _room(given), list[np.ndarray]()
    for _ in range(_ROUNDS):
        some = random.normal(size=(count // 2, len(directions))) @ np.array(directions)
        pairs = [own for change in some for own in (change, -change)]
        changes += [change for change in pairs if np.all((lows <= change) & (change <= highs))]
        if len(changes) >= len(pairs):
            break
    yield from (shifted(given, change) for change in (changes + pairs)[: len(pairs)])


def with_errors(
    given: Model | Fit, function: Callable[[Model], Any], nudge: float = _NUDGE
) -> tuple[np.ndarray, np.ndarray]:
    """Its values and their standard errors, by the delta method."""
    if not isinstance(given, Fit):
        return (values := np.asarray(function(given))), np.zeros_like(values)
    values = np.asarray(function(given.model))
    slopes = ((function(shifted(given, nudge * own)) - values) / nudge for own in directions_of(given))
    return values, np.sqrt(sum((own**2 for own in slopes), np.zeros_like(values)))
