"""Euler's likelihood for each kind of model."""

from typing import Any

from sdelang.estimation.combinations import Options
from sdelang.estimation.likelihoods.euler.fields import FieldLikelihood
from sdelang.estimation.likelihoods.euler.likelihood import EulerLikelihood, PointLikelihood
from sdelang.estimation.likelihoods.euler.stages import JOINT, Stage
from sdelang.estimation.problem.problem import Problem
from sdelang.language.model import Model


def euler_likelihood(problem: Problem, stage: Stage = JOINT) -> EulerLikelihood:
    """Return the likelihood of a problem, or the loss of one stage of a fit in stages."""
    return (FieldLikelihood if problem.model._kind == "field" else PointLikelihood)(problem, stage)


def euler_likelihood_of(model: Model, data: Any, options: Options) -> EulerLikelihood:
    return euler_likelihood(Problem(model, data, modes=options.modes, client=options.client))
