"""Standard errors at a minimum: from the inverse information, or by the sandwich formula.

See https://sandwich.r-forge.r-project.org/reference/sandwich.html.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn

import numpy as np

from sdelang.estimation.combinations import ROBUST, Remedy
from sdelang.estimation.diagnostics.excess import Excess
from sdelang.estimation.diagnostics.thresholds import LEAST_WIDENING
from sdelang.estimation.notes import Note, RemediableError
from sdelang.estimation.objective import Objective, Statistics
from sdelang.estimation.optimise.cholesky import ScaledCholesky, as_sparse
from sdelang.estimation.optimise.fisher_scoring import Descent
from sdelang.estimation.optimise.folds import on_a_fold
from sdelang.estimation.optimise.identifiability import involved, listing, require_identified
from sdelang.estimation.problem.subspace import Subspace


class Unseen(NamedTuple):
    """What a selection could not rule out."""

    bounds: np.ndarray  # on each dropped term, in the user's coefficients and the order of θ; else zero
    factor: np.ndarray  # more columns for the covariance's factor, so that a band allows for them
    ambiguous: bool  # whether a formula with other terms in place of the kept ones is nearly as good
    evidence: float  # the chance of so large a gain from the dropped terms of the drift, were they all zero


@dataclass(frozen=True)
class Solution:
    """An estimate with its covariance C, kept as factors because C itself is often too ill-conditioned."""

    objective: Objective  # as it was refined on the way
    descent: Descent
    left_out: np.ndarray  # the user's terms that were held at zero
    covariance_factor: np.ndarray  # S with C = S Sᵀ, of shape (len(θ), free directions)
    information_factor: np.ndarray  # R with RᵀR = C⁻¹, in the directions in which θ may move
    degrees_of_freedom: float  # the effective number of the user's coefficients
    regulariser: float = 0.0  # the strength that the objective needed to have a minimum
    notes: tuple[Note, ...] = ()
    unseen: Unseen | None = None  # after a selection

    def sandwich(self, variance: np.ndarray, least: float | None = None) -> "Solution":
        """Return the solution with sandwich errors.

        `variance` is that of the estimate along the columns of S, which is the unit matrix if the model holds.
        With `least`, only the directions in which it exceeds that are changed, so that nothing is narrowed.
        """
        if least is None:
            root = ScaledCholesky(variance).root().T
        else:
            sizes, axes = np.linalg.eigh(variance)
            root = axes * np.sqrt(np.where(sizes > least, sizes, 1)) @ axes.T
        return replace(
            self,
            covariance_factor=self.covariance_factor @ root,
            information_factor=np.linalg.solve(root, self.information_factor),
        )

    def allowing_for(self, excess: Excess | None) -> "Solution":
        """Return the solution with errors that allow for heavy tails and clusters, or itself if they cannot."""
        variance = excess and excess.variance_along(self.covariance_factor.T)
        return self if variance is None else self.sandwich(variance, LEAST_WIDENING)

    @property
    def variance_inflation(self) -> float:
        """The largest variance inflation factor of any coefficient."""
        variances = np.einsum("ij,ij->i", self.covariance_factor, self.covariance_factor)
        precisions = np.einsum("ij,ij->j", self.information_factor, self.information_factor)
        return float(np.max(variances * precisions, initial=1))


def standard_errors(
    objective: Objective, subspace: Subspace, descent: Descent, left_out: np.ndarray
) -> Solution:
    """Return the errors of a descent that reached an isolated minimum, or raise a FitError."""
    size = objective.problem.size
    covariance_factor, information_factor = np.zeros((size, subspace.size)), np.zeros((subspace.size, size))
    if not subspace.size:
        return Solution(objective, descent, left_out, covariance_factor, information_factor, 0.0)
    if (folded := on_a_fold(objective, subspace, descent)) is None:
        objective.require_sound(descent.evaluated, descent.converged)
    descent = folded or descent
    factor = require_identified(objective, subspace, descent)
    if not descent.converged:
        _refuse_unconverged(objective, subspace, descent)
    inverse, upper = factor.inverse_root(), factor.root()
    upper = upper if subspace.span is None else upper @ subspace.span.T
    upper = upper if subspace.mixing is None else np.linalg.solve(subspace.mixing.T, upper.T).T
    covariance_factor[subspace.indices] = subspace.displacement(inverse)
    information_factor[:, subspace.indices] = upper
    free = effective_size(objective, subspace, inverse)
    solution = Solution(objective, descent, left_out, covariance_factor, information_factor, free)
    if (variance := descent.statistics.score_variance) is None:
        return solution
    variance = variance if objective.penalty is None else variance + objective.penalty
    return solution.sandwich(inverse.T @ subspace.matrix(variance) @ inverse)


def effective_size(objective: Objective, subspace: Subspace, inverse_root: np.ndarray) -> float:
    """Return the number of the user's coefficients, less the share of them that a prior decides."""
    size = float(
        subspace.size - np.isin(objective.problem.indices(objective.problem.nuisance), subspace.indices).sum()
    )
    if objective.penalty is None:
        return size
    return size - float(np.vdot(inverse_root, as_sparse(subspace.matrix(objective.penalty)) @ inverse_root))


def _refuse_unconverged(objective: Objective, subspace: Subspace, descent: Descent) -> NoReturn:
    assert descent.pending is not None
    here: Statistics = descent.statistics
    moving = subspace.displacement(descent.pending[:, None])
    names = involved(objective.problem, subspace, subspace.matrix(here.information), moving)
    remedy = (
        "Give starting values with initial={...}, fix a parameter with model.subs, or use a simpler model."
    )
    strays = f"Stray points can do that to a polynomial drift: try robust=True. {remedy}"
    raise RemediableError(
        f"The fit did not converge: {listing(names)} kept changing. The best value may lie at infinity or "
        "at the edge of what is allowed.",
        *([Remedy(strays, [ROBUST])] if objective.problem.unknowns else []),
        Remedy(remedy),
    )
