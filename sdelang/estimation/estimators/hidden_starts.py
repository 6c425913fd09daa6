"""A filter whose hidden states must be told where to start. If that matters to the estimates, it is estimated too."""

import contextlib
import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from sdelang.errors import FitError
from sdelang.estimation.combinations import Options
from sdelang.estimation.diagnostics import thresholds
from sdelang.estimation.driver.start import at_its_values
from sdelang.estimation.estimator import Allowance, Data, Estimate, Estimator, Summary
from sdelang.estimation.estimators.maximum_likelihood import MaximumLikelihood
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.likelihoods.kalman.problem import FilterProblem
from sdelang.estimation.likelihoods.kalman.sums import normal_equations
from sdelang.estimation.notes import CAUTION, Note, notes_of
from sdelang.estimation.optimise.identifiability import listing
from sdelang.estimation.result.covariance import places_of
from sdelang.language.model import Model
from sdelang.language.starts import STATIONARY, Start, free_start

_NUDGE = 1e-3


class Started(NamedTuple):
    """An estimate, which may be of a model with more starts than the user's."""

    estimate: Estimate
    model: Model  # the user's
    loglik: float  # of that, with the count of its increments
    increments: int


@dataclass(frozen=True)
class HiddenStarts(Estimator[Started]):
    plain: MaximumLikelihood

    def estimate(self, model: Model, data: Data, options: Options) -> Started:
        first = self.plain.estimate(model, data, options)
        if options.per_path or not _starts_matter(first):
            return Started(first, model, first.loglik, first.increments)
        started, guesses = _with_free_starts(first)
        with contextlib.suppress(FitError):
            second = self.plain.estimate(started, data, replace(options, initial=guesses))
            values = second.problem.model_at(second.theta)._values
            likelihood = self.plain.likelihood_of(
                model._with({p: values[p] for p in model.parameters}), data, options
            )
            levels = {x.name: float(values[start.centre]) for x, start in _added(model, started).items()}
            likelihood, theta = at_its_values(likelihood, levels)
            with likelihood.computing():
                loglik = likelihood.loglik(theta)
            return Started(second, model, loglik.value, loglik.increments)
        names = listing([model.state[k].name for k in first.problem.hidden.values()])
        text = (
            f"The estimates depend on where {names} start, which the data cannot tell, so the errors are too small. "
            "Say what is known of that with start=."
        )
        return Started(
            replace(first, notes=(*first.notes, Note(text, CAUTION))), model, first.loglik, first.increments
        )

    def innovations(self, estimate: Started) -> Innovations:
        return self.plain.innovations(estimate.estimate)

    def allowing_for(self, estimate: Started, innovations: Innovations) -> Allowance[Started]:
        inner = self.plain.allowing_for(estimate.estimate, innovations)
        return Allowance(
            estimate._replace(estimate=inner.estimate), inner.widened, inner.reported, inner.findings
        )

    def summarise(self, estimate: Started) -> Summary:
        """Return the summary without the added starts, which belong to these data and not to the model."""
        summary, model = self.plain.summarise(estimate.estimate), estimate.model
        if not (added := _added(model, summary.model)):
            return summary
        dropped = {str(symbol) for start in added.values() for symbol in sp.Tuple(*start).free_symbols}
        estimates = {name: own for name, own in summary.estimates.items() if name not in dropped}
        kept = [
            name not in dropped
            for name, place in places_of(summary.estimates).items()
            for _ in range(place.start, place.stop)
        ]
        fitted = [
            f"{x} at {summary.estimates[start.centre.name].value:.3g}"
            for x, start in added.items()
            if start.kind != STATIONARY
        ]
        note = f"The errors count the doubt about the hidden start, which was fitted: {listing(fitted)}. See start=."
        return summary._replace(
            model=model._with(
                {key: summary.model._values[key] for key in (*model.parameters, *model.unknowns)}
            ),
            estimates=estimates,
            loglik=estimate.loglik,
            increments=estimate.increments,
            degrees_of_freedom=summary.degrees_of_freedom - len(dropped),
            notes=(*notes_of([note] if fitted else []), *summary.notes),
            extras={**summary.extras, "_joint": summary.extras["_joint"][np.array(kept, dtype=bool)]},
        )


def _added(model: Model, started: Model) -> dict[sp.Symbol, Start]:
    known = model._template.started
    return {model.state[k]: start for k, start in started._template.started.items() if k not in known}


@np.errstate(all="ignore")
def _starts_matter(estimate: Estimate) -> bool:
    """Return whether some error would grow clearly if the hidden starts could move with the parameters."""
    problem, factor = estimate.problem, estimate.solutions[-1].covariance_factor
    assert isinstance(problem, FilterProblem)
    if not (hidden := problem.space.needs_initial_value) or problem.unknowns or not (size := factor.shape[1]):
        return False
    problem, count = problem.tuned(anchor=None), size + len(hidden)
    trials = problem.trials(
        estimate.theta + _NUDGE * np.vstack([0 * factor[:, 0], factor.T, *[0 * factor[:, 0]] * len(hidden)])
    )
    trials.levels[range(1 + size, 1 + count), hidden] += _NUDGE * problem.tuning.spreads[hidden]
    totals = problem.records.total(problem.runner, functools.partial(normal_equations, trials))
    information = np.nan_to_num(totals[4 + count :]).reshape(count, count) / _NUDGE**2
    own, cross, of_starts = information[:size, :size], information[size:, :size], information[size:, size:]
    absorbed = cross.T @ np.linalg.solve(of_starts + np.eye(len(hidden)) / thresholds.START_DOUBT**2, cross)
    return bool(
        np.linalg.eigvals(np.linalg.pinv(own) @ absorbed).real.max() > 1 - thresholds.START_MATTERS**-2
    )


def _with_free_starts(estimate: Estimate) -> tuple[Model, dict[str, float]]:
    """Return the model in which each such start is a parameter, or for several paths a law, and its guesses."""
    problem = estimate.problem
    assert isinstance(problem, FilterProblem)
    model, equations = problem.model, problem.model._template
    guesses = {problem.original(p).name: float(estimate.theta[k]) for k, p in enumerate(problem.scalars)}
    rows = list(equations.starts or [()] * len(model.state))
    firsts = problem.smoothed(estimate.theta, problem.sample)[0][problem.sample.data._starts]
    for k in problem.space.needs_initial_value:
        rows[k] = _, mean, std = tuple(free_start(model.state[k], len(firsts) > 1))
        guesses[mean.name] = float(firsts[:, k].mean())
        guesses |= (
            {std.name: float(firsts[:, k].std() or problem.tuning.spreads[k])} if len(firsts) > 1 else {}
        )
    return model._with_equations(replace(equations, starts=tuple(rows))), guesses
