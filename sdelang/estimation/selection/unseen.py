"""How large the dropped terms could be, from the information of the whole library."""

import numpy as np
from scipy import special

from sdelang.estimation.optimise.solution import Solution, Unseen
from sdelang.estimation.selection.pastis import user_columns


def unseen_terms(full: Solution, theta: np.ndarray, left_out: np.ndarray, ambiguous: bool) -> Unseen:
    """Return bounds on the dropped terms, each put back alone. `theta` is the estimate with all the terms."""
    problem = full.objective.problem
    columns, target = user_columns(problem, full.information_factor), full.information_factor @ theta
    present = columns.any(axis=0) & ~full.left_out
    kept, dropped = np.flatnonzero(present & ~left_out), np.flatnonzero(present & left_out)
    basis = np.linalg.qr(columns[:, kept] / np.linalg.norm(columns[:, kept], axis=0))[0]
    rest = columns[:, dropped] - basis @ (basis.T @ columns[:, dropped])
    residual = target - basis @ (basis.T @ target)
    bounds, errors = np.zeros((2, problem.size))
    errors[dropped] = 1 / np.maximum(np.linalg.norm(rest, axis=0), 1e-300)
    bounds[dropped] = abs(residual @ rest) * errors[dropped] ** 2 + 2 * errors[dropped]
    more = [np.zeros((problem.size, 0))]
    for unknown in problem.unknowns:
        place, from_user = problem.places[unknown], problem.conversions(unknown)[1]
        terms, constant = np.flatnonzero(errors[place]), problem.bases[unknown.index].constant_term
        if not left_out[place].all():
            # A dropped constant would else pin the band to zero wherever the kept terms vanish.
            terms = terms[terms == constant]
        if len(terms):
            chosen = columns[:, place.start + terms] - basis @ (basis.T @ columns[:, place.start + terms])
            scales = np.linalg.norm(chosen, axis=0)
            more.append(np.zeros((problem.size, len(terms))))
            more[-1][place] = (
                from_user[:, terms] / scales @ np.linalg.pinv(np.linalg.qr(chosen / scales, mode="r"))
            )
    in_drift = rest[:, np.isin(dropped, problem.indices(problem.roles.drift_only))]
    gain = np.sum((np.linalg.qr(in_drift / np.linalg.norm(in_drift, axis=0))[0].T @ residual) ** 2)
    return Unseen(bounds, np.hstack(more), ambiguous, float(special.chdtrc(max(in_drift.shape[1], 1), gain)))
