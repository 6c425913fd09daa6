"""Descending within bounds and under priors: projected Newton steps, in which a parameter on its bound is held."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sdelang.estimation.objective import Statistics
from sdelang.estimation.problem.declared import Declared
from sdelang.estimation.problem.subspace import Subspace


@dataclass(frozen=True)
class Boxed(Subspace):
    """A subspace whose moves stop at the bounds."""

    declared: Declared | None = None

    def move(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        assert self.declared is not None
        return self.declared.clipped(super().move(theta, step))


@dataclass(frozen=True)
class Constrained:
    """A loss with the priors added."""

    evaluate: Callable[[np.ndarray], Statistics]
    declared: Declared

    def whole(self, theta: np.ndarray) -> Statistics:
        """Return the statistics, in which the priors' part of the value is set apart."""
        here = self.evaluate(theta)
        score, information, added = here.score.copy(), here.information.copy(), 0.0
        for prior in self.declared.priors:
            loss, slope, curvature, _ = prior.at(theta)
            added += loss
            score[prior.place] += slope
            information[prior.place, prior.place] += curvature
        if here.score_variance is not None:
            here = replace(here, score_variance=here.score_variance + information - here.information)
        return replace(
            here, value=here.value + added, prior=here.prior + added, score=score, information=information
        )

    def __call__(self, theta: np.ndarray) -> Statistics:
        """Return the same, with each parameter that is held on its bound cut off from the others."""
        here = self.whole(theta)
        held = self.declared.held(theta, here.score)
        diagonal = here.information[held, held]
        here.score[held] = here.information[held] = here.information[:, held] = 0
        here.information[held, held] = diagonal
        return here


def curvature_of_logarithms(theta: np.ndarray, score: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return what to add to the information so that no step takes these parameters to zero. At a minimum it is none."""
    added = np.zeros(len(theta))
    added[places] = abs(score[places] / np.where(theta[places], theta[places], np.inf))
    return np.diag(added)
