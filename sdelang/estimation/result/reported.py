"""What the checks need to know of an estimate, and errors that allow for what they find."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sdelang.estimation.diagnostics import thresholds as limits
from sdelang.estimation.diagnostics.excess import MOST_DIRECTIONS, excess_of
from sdelang.estimation.diagnostics.record import Finding
from sdelang.estimation.estimator import Allowance, Estimate
from sdelang.estimation.innovations import Innovations, Reported
from sdelang.estimation.notes import Note


def allowance_for(estimate: Estimate, innovations: Innovations) -> Allowance[Estimate]:
    """Return the estimate with sandwich errors where they are needed, and what the checks need to know of it."""
    estimate, widened = with_sandwich(estimate, innovations)
    return Allowance(estimate, widened, reported_by(estimate), tuple(doubts_of_selection(estimate)))


def with_sandwich(estimate: Estimate, innovations: Innovations) -> tuple[Estimate, bool]:
    """Apply sandwich errors, and report whether they are wider."""
    if len(estimate.solutions) > 1 or innovations.derivatives is None:
        return estimate, False
    plain, excess = estimate.solutions[0], excess_of(innovations)
    if excess is None or (widened := plain.allowing_for(excess)) is plain:
        return estimate, False
    before, after = (np.linalg.norm(solution.covariance_factor, axis=1) for solution in (plain, widened))
    most = np.max(after[before > 0] / before[before > 0])
    notes = (
        [Note(f"The errors were widened up to {most:.1f} times, since {excess.cause}.")]
        if most >= 1.05
        else []
    )
    return replace(estimate, solutions=(widened,), notes=(*estimate.notes, *notes)), True


def reported_by(estimate: Estimate) -> Reported | None:
    """Return the printed numbers with their errors, if they are few enough for the checks to follow."""
    if len(estimate.solutions) > 1:
        return None
    problem, factor = estimate.problem, estimate.solutions[0].covariance_factor
    if not 0 < factor.shape[1] <= MOST_DIRECTIONS:
        return None
    labels: list[str] = []
    parts = []
    for estimand in problem.roles.free:
        place, (to_user, from_user) = problem.places[estimand], problem.conversions(estimand)
        kept, least = np.flatnonzero(~estimate.left_out[place]), np.zeros(len(to_user))
        if (basis := problem.basis(estimand)) is not None:
            sample = problem.argument_values(estimand).sample
            design = np.nan_to_num(basis.dense_design(sample[:: len(sample) // 128 + 1]))
            sizes = np.linalg.norm(design @ from_user, axis=0) + 1e-300
            least = limits.SHARE_OF_FUNCTION * np.linalg.norm(design @ estimate.theta[place]) / sizes
        names = problem.labels(estimand)
        labels += [str(names[k]) for k in kept]
        parts.append(((to_user @ estimate.theta[place])[kept], (to_user @ factor[place])[kept], least[kept]))
    values, loadings, least = (
        (np.concatenate(column) for column in zip(*parts, strict=True)) if parts else (np.empty(0),) * 3
    )
    return Reported(labels, values, loadings, least, factor.T) if labels else None


def doubts_of_selection(estimate: Estimate) -> Iterator[Finding]:
    """Yield a finding if the data are too few for the choice of terms to be trusted."""
    problem, unseen = estimate.problem, next((s.unseen for s in estimate.solutions if s.unseen), None)
    if unseen is None:
        return
    drifts = [
        u
        for u in problem.unknowns
        if u in problem.roles.drift_only and unseen.bounds[problem.places[u]].any()
    ]
    empty = [problem.original(u).name for u in drifts if estimate.left_out[problem.places[u]].all()]
    few = (
        problem.increments.count < limits.FEW_FOR_NO_DRIFT
        and len(problem.increments.sampled.data) < limits.FEW_PATHS
    )
    if empty and (few or unseen.evidence < limits.UNSEEN_DRIFT):
        yield Finding(
            "few" if few else "rivals",
            f"No term of {empty[0]} stands out, but {'there are too few data to' if few else 'the data cannot'} tell "
            "that it is zero: see its band with sl.plot.fit. Use a longer record, or fit the form that you expect.",
        )
    elif unseen.ambiguous:
        yield Finding(
            "few" if few else "rivals",
            "The data cannot tell which terms are the right ones. Cover more states, or use a smaller library.",
        )
