"""What a reader should know of an estimate under declared bounds and priors."""

from collections.abc import Iterator

import numpy as np

from sdelang.errors import ModelError
from sdelang.estimation.diagnostics import thresholds
from sdelang.estimation.notes import CAUTION, Note
from sdelang.estimation.optimise.solution import Solution
from sdelang.estimation.problem.declared import Declared
from sdelang.language.starts import require_possible_starts


def notes_on_declared(solution: Solution) -> Iterator[Note]:
    """Yield each estimate that lies on its bound, that its prior decides, or whose prior the data contradict."""
    problem, theta = solution.objective.problem, solution.descent.theta
    declared = Declared.of(problem, np.flatnonzero(solution.covariance_factor.any(axis=1)))
    for place, low, high in zip(declared.places, declared.lows, declared.highs, strict=True):
        if not low < theta[place] < high:
            name = problem.original(problem.scalars[place]).name
            text = (
                f"{name} lies on its bound, {theta[place]:g}, so its ± is no interval. sl.profile gives one."
            )
            stderr = np.linalg.norm(solution.covariance_factor[place])
            # One step of scoring would take it this many standard errors beyond.
            beyond = -solution.objective(theta).score[place] * stderr
            if abs(beyond) > thresholds.SIGNIFICANT:
                favoured = theta[place] + beyond * stderr
                yield Note(
                    f"{text} The data favour about {favoured:.2g}: check the bound, or its term's sign.",
                    CAUTION,
                )
            else:
                yield Note(text)
    try:
        if problem.model._template.starts:
            require_possible_starts(problem.model_at(theta)._written)
    except ModelError as error:
        yield Note(f"At this estimate {error} Give bounds to the parameters of that start.", CAUTION)
    for prior in declared.priors:
        _, slope, curvature, standard = prior.at(theta)
        share = curvature * np.sum(solution.covariance_factor[prior.place] ** 2)
        if share > 1 / 2:
            yield Note(
                f"The prior decides {prior.name}: it holds {min(share, 1):.0%} of what is known of it."
            )
        # The data's own estimate lies so many of their joint errors from the prior's centre.
        if share < 0.999 and (conflict := abs(standard) / np.sqrt(1 - share)) > thresholds.SIGNIFICANT:
            yield Note(
                f"The data contradict the prior of {prior.name}, {prior.law}: they would put it {conflict:.2g} "
                f"standard deviations {'higher' if slope > 0 else 'lower'}. Check its units, or widen the prior.",
                CAUTION,
            )
