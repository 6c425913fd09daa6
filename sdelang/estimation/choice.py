"""The estimator for each route, and the checks of arguments that come before any estimator."""

from typing import Any

from sdelang.data.columns import match_columns
from sdelang.data.trajectories import OnDisk, Trajectories, require_trajectories
from sdelang.errors import DataError, ModelError, require_torch
from sdelang.estimation import combinations as table
from sdelang.estimation.combinations import NETWORK, NOISY, ROBUST, Method, Options, Remedy, Route, resolve
from sdelang.estimation.estimator import Estimator
from sdelang.estimation.estimators.differences.estimator import DifferenceEstimator
from sdelang.estimation.estimators.gmm.estimator import MomentEstimator
from sdelang.estimation.estimators.hidden_starts import HiddenStarts
from sdelang.estimation.estimators.library.estimator import LibraryEstimator, has_shared_libraries
from sdelang.estimation.estimators.maximum_likelihood import MaximumLikelihood
from sdelang.estimation.estimators.neural.estimator import NeuralEstimator
from sdelang.estimation.estimators.random_effects import RandomEffects
from sdelang.estimation.estimators.sampled import Sampled
from sdelang.estimation.estimators.stagewise import Stagewise
from sdelang.estimation.feasibility import require_feasible
from sdelang.estimation.increments.walls import beyond_walls
from sdelang.estimation.likelihood import Likelihood
from sdelang.estimation.likelihoods.kalman.likelihood import KalmanLikelihood
from sdelang.estimation.likelihoods.mixture.likelihood import MixtureLikelihood
from sdelang.estimation.likelihoods.regimes.likelihood import RegimeLikelihood
from sdelang.estimation.likelihoods.sampling.likelihood import SampledLikelihood
from sdelang.estimation.optimise.observed import with_observed_information_if_few
from sdelang.language.model import Model, require_model

_FILTER = MaximumLikelihood(KalmanLikelihood.of)
_SAMPLED = MaximumLikelihood(SampledLikelihood.of)
_ESTIMATORS: dict[Route, Estimator] = {
    table.EULER: MaximumLikelihood(),
    table.MIXTURE: MaximumLikelihood(MixtureLikelihood.of),
    table.KALMAN: _FILTER,
    table.FORWARD: MaximumLikelihood(RegimeLikelihood.of, finish=with_observed_information_if_few),
    table.SAMPLED: _SAMPLED,
    table.STAGEWISE: Stagewise(),
    table.MOMENTS: MomentEstimator(),
    table.DIFFERENCES: DifferenceEstimator(),
    table.NEURAL: NeuralEstimator(),
}
_BEYOND_WALLS = (
    Remedy(
        "Correct the bounds, set such points to NaN, or use noisy=True if they are errors of measurement.",
        [NOISY],
    ),
    Remedy("Correct the bounds, or set such points to NaN."),
)


def estimator_for(model: Model, method: Method) -> Estimator:
    """Return the route's estimator, or the faster one for many states where that solves the same problem."""
    if method.route is table.SAMPLED:
        return Sampled(_SAMPLED)
    if table.EFFECTS in method.features:
        pooled = _ESTIMATORS[method.route]
        assert isinstance(pooled, MaximumLikelihood)
        return RandomEffects(pooled)
    if method.route is table.KALMAN:
        return HiddenStarts(_FILTER)
    return LibraryEstimator() if has_shared_libraries(model, method) else _ESTIMATORS[method.route]


def likelihood_for(model: Model, data: Trajectories, options: Options) -> Likelihood:
    """Return the likelihood of the route that these options take. Routes that have none are judged by Euler's."""
    estimator = _ESTIMATORS[resolve(model, options, data).route]
    return (estimator if isinstance(estimator, MaximumLikelihood) else MaximumLikelihood()).likelihood_of(
        model, data, options
    )


def choose(model: Model, data: Any, options: Options) -> tuple[Method, Estimator]:
    """Return the method and the estimator for a fit, once its arguments are known to be sound."""
    require_model(model, "fit")
    if not isinstance(data, OnDisk):
        require_trajectories(data, "fit")
    _require_sound_options(model, data, options)
    method = resolve(model, options, data)
    if (options.samples or options.substep) and method.route is not table.SAMPLED:
        raise ModelError(
            'samples= and substep= are for a particle filter. Leave them out, or use method="monte-carlo".'
        )
    if NETWORK in method.features:
        require_torch("A Neural space")
    exact = isinstance(data, Trajectories) and method.features.isdisjoint({NOISY, ROBUST})
    if (
        exact
        and model._template.walls
        and not model._template.observed
        and (fault := beyond_walls(model._template, data, match_columns(model._columns, data)))
    ):
        raise DataError(method.advised(fault, _BEYOND_WALLS))
    estimator = estimator_for(model, method)
    require_feasible(model, options, shared=isinstance(estimator, LibraryEstimator))
    return method, estimator


def _require_sound_options(model: Model, data: Any, options: Options) -> None:
    scanned = isinstance(data, OnDisk)
    if options.client is not None and not (scanned and hasattr(options.client, "submit")):
        raise DataError(
            "client= takes a dask.distributed.Client, whose workers read files. Give the data as sl.scan(files)."
        )
    if options.modes is not None and model._kind != "field":
        raise ModelError("modes= says which modes of an SPDE the data hold, and this model is no SPDE.")
    if options.correction and not (model.unknowns or model.parameters):
        raise ModelError(
            f"{options.correction} changes how a model is estimated, and this one has nothing to estimate."
        )
    if scanned and data.particles and model._kind != "particles":
        raise ModelError(
            "These files hold particles. To fit each as a separate path, scan them with path= in place of particle=."
        )
