"""Maximum likelihood by a particle filter, with the Monte Carlo error of its log-likelihood."""

from dataclasses import dataclass

import numpy as np

from sdelang.estimation.combinations import Options
from sdelang.estimation.estimator import Data, Summary
from sdelang.estimation.estimators.hidden_starts import HiddenStarts, Started
from sdelang.estimation.likelihoods.sampling.likelihood import SampledLikelihood
from sdelang.estimation.objective import Statistics
from sdelang.estimation.parameters.marginal import Pass, first_values, spreads_at
from sdelang.estimation.parameters.quadrature import Posterior
from sdelang.estimation.result.individuals import effect_estimates, notes_on_effects
from sdelang.language.model import Model


@dataclass(frozen=True)
class Sampled(HiddenStarts):
    """Its likelihood gives every hidden state a start, which the result is returned without."""

    def estimate(self, model: Model, data: Data, options: Options) -> Started:
        estimate = self.plain.estimate(model, data, options)
        return Started(estimate, model, estimate.loglik, estimate.increments)

    def summarise(self, estimate: Started) -> Summary:
        (inner, model, *_), summary = estimate, super().summarise(estimate)
        likelihood = inner.solutions[-1].objective
        assert isinstance(likelihood, SampledLikelihood)
        fitted = model._with(
            {key: summary.model._values[key] for key in (*model.parameters, *model.unknowns)}
        )
        with likelihood.computing():
            loglik, stderr, notes = likelihood.replicated(inner.theta)
            sampling = likelihood.problem.samples, likelihood.problem.key, inner.options.substep
            extras = {**summary.extras, "loglik_stderr": stderr, "_sampling": sampling}
            if model._template.effects:
                final = over_sampled_effects(likelihood, inner.theta)
                extras["_effects"] = effect_estimates(fitted, inner, final)
                notes += notes_on_effects(fitted, inner, final)
        return summary._replace(model=fitted, loglik=loglik, notes=(*summary.notes, *notes), extras=extras)


def over_sampled_effects(likelihood: SampledLikelihood, theta: np.ndarray) -> Pass:
    """Return the loss, and each path's deviations as the samples have them at its end."""
    problem, spreads = likelihood.problem, spreads_at(likelihood.problem, theta)[0]
    data, draws = problem.in_memory.data, slice(dim := len(problem.model.state), dim + len(spreads))
    means, covariances = np.zeros((len(data), len(spreads))), np.tile(np.diag(spreads**2), (len(data), 1, 1))
    for stop in problem.walk(theta, problem.records):
        path, deviations = data._path_of(stop.row), stop.values[draws] * spreads[:, None]
        means[path], covariances[path] = deviations.mean(axis=1), np.cov(deviations)
    loglik, none = likelihood.loglik(theta), np.zeros((*means.shape, len(theta)))
    statistics = Statistics(-loglik.value, 0, loglik.increments, 0 * theta, np.zeros((len(theta),) * 2))
    return Pass(
        theta, statistics, {}, Posterior(means, means, covariances, none), first_values(data, problem.columns)
    )
