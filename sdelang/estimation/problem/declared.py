"""The bounds and the priors of a model's free parameters, as functions of θ."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp

from sdelang.estimation.problem.problem import Problem
from sdelang.language.laws import Law

# A start outside a range is moved this share of its width inside.
_INSIDE = 0.1


class Prior(NamedTuple):
    name: str
    law: Law
    place: int
    signless: bool  # whether θ holds it with either sign

    @np.errstate(all="ignore")
    def at(self, theta: np.ndarray) -> tuple[float, float, float, float]:
        """Return minus the log-density, its slope, a positive curvature, and the standard variable."""
        value = theta[self.place]
        loss, slope, curvature, standard = _terms(self.law)(abs(value) if self.signless else value)
        return loss, slope * (np.sign(value) if self.signless else 1), curvature, standard


@functools.lru_cache(maxsize=256)
def _terms(law: Law) -> Callable[[float], list[float]]:
    """Return `Prior.at` for a law. The curvature is Gauss and Newton's, with the weight that heavy tails give."""
    x = sp.Symbol("x", real=True)
    loss, standard = -law._log_density(x), law._standardised(x)
    # A law in the logarithm has its peak taken there too, so that it pulls towards its median.
    loss += sp.log(standard.diff(x))
    terms = [loss, loss.diff(x), law._weight(standard) * standard.diff(x) ** 2, standard]
    return sp.lambdify(x, [term.evalf(17) for term in terms], "numpy")


class Declared(NamedTuple):
    """What is known of θ. Each bounded parameter has a place, a lowest and a highest value."""

    places: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    priors: tuple[Prior, ...]

    @classmethod
    def of(cls, problem: Problem, moving: np.ndarray | None = None) -> "Declared":
        """Return what is known of the parameters, or of those that lie at these places."""
        knowledge, rows, priors = problem.model._knowledge, [], []
        for parameter in (p for p in problem.roles.free if isinstance(p, sp.Symbol)):
            place, symbol = problem.places[parameter].start, problem.original(parameter)
            if moving is not None and place not in moving:
                continue
            (low, high), signless = knowledge.limits(symbol), parameter in problem.roles.signless
            if signless and low <= 0 <= high:
                low, high = -max(high, -low), max(high, -low)
            if np.isfinite([low, high]).any():
                rows.append((place, low, high))
            priors += [
                Prior(name, law, place, signless and high > 0)
                for name, law in knowledge.priors
                if name == symbol.name
            ]
        places, lows, highs = np.reshape(rows, (-1, 3)).T
        return cls(places.astype(int), lows, highs, tuple(priors))

    def __bool__(self) -> bool:
        return bool(len(self.places) or self.priors)

    def clipped(self, theta: np.ndarray) -> np.ndarray:
        theta = theta.copy()
        theta[self.places] = theta[self.places].clip(self.lows, self.highs)
        return theta

    @np.errstate(invalid="ignore")
    def inside(self, theta: np.ndarray) -> np.ndarray:
        """Return a start mirrored into the bounds, since a loss may be undefined on a bound."""
        values, nearest, theta = theta[self.places], self.clipped(theta)[self.places], theta.copy()
        room = _INSIDE * (self.highs - self.lows)
        theta[self.places] = nearest + (nearest - values).clip(-room, room)
        for prior in self.priors:
            if not np.isfinite(prior.at(theta)[0]):
                theta[prior.place] = float(prior.law._arguments[0])
        return self.clipped(theta)

    def held(self, theta: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return the places that lie on a bound which the loss would cross."""
        values, slopes = theta[self.places], score[self.places]
        return self.places[(values <= self.lows) & (slopes >= 0) | (values >= self.highs) & (slopes <= 0)]
