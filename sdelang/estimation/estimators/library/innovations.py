"""The innovations of a fit of shared libraries."""

import numpy as np

from sdelang.estimation.estimators.library.clusters import inverse_of
from sdelang.estimation.estimators.library.passes import Evaluator
from sdelang.estimation.estimators.library.problem import LibraryProblem
from sdelang.estimation.estimators.library.state import State
from sdelang.estimation.innovations import Innovations, Runs
from sdelang.estimation.likelihoods.euler.innovations import innovations_along, sampled_frames
from sdelang.language.symbols import t


@np.errstate(all="ignore")
def library_innovations(problem: LibraryProblem, state: State) -> Innovations:
    increments, frames = problem.increments.runs(sampled_frames(problem.increments, state.dim))
    batch, evaluator = increments.batch(frames.ravel()), Evaluator(state)
    values = evaluator(np.vstack([batch.states.T, batch.times]))
    count = len(batch.rows) if any(terms.varies for terms in state.terms[state.dim :]) else 1
    usable = int(np.argmax(increments.keep[batch.rows]))
    chosen = slice(None) if count > 1 else slice(usable, usable + 1)
    whitening = np.zeros((count, state.dim, state.dim))
    whitening[:, range(state.dim), range(state.dim)] = values.variances.T[chosen] ** -0.5
    for members in state.clusters:
        covariance = evaluator.covariance(values._replace(variances=values.variances[:, chosen]), members)
        whitening[:, members[:, None], members] = _inverse_roots(covariance)
    states, changes, drift = (
        own.reshape(*frames.shape, 1, -1) for own in (batch.states, batch.changes, values.drift.T)
    )
    runs = Runs(
        states,
        changes,
        drift,
        np.diff(drift, axis=1),
        increments.data._clock.at(frames, increments.data._lengths)[..., None, None],
        batch.steps.reshape(*frames.shape, 1, 1),
        increments.keep[frames][..., None, None],
        np.broadcast_to(whitening, (len(batch.rows), state.dim, state.dim)).reshape(*states.shape, state.dim),
    )
    used = sorted({k for function in problem.structure.functions for k in function.arguments})
    names = [*problem.model._columns, t.name]
    return innovations_along(
        runs, problem.increments, problem.model, {names[k]: problem.sample[k] for k in used}
    )


def _inverse_roots(covariance: np.ndarray) -> np.ndarray:
    """L⁻¹ for Σ = L Lᵀ, and NaN where there is none."""
    positive = np.isfinite(inverse_of(covariance).log_determinant)
    roots = np.full(covariance.shape, np.nan)
    roots[positive] = np.linalg.inv(np.linalg.cholesky(covariance[positive]))
    return roots
