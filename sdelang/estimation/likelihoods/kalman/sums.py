"""The likelihood of the innovations over one piece, with its score and Fisher information.

An innovation ν of variance S adds (ν²/S + ln 2πS)/2 to the loss, and ∂ν ∂νᵀ/S + ∂S ∂Sᵀ/2S² to the information.
The derivatives are differences between runs of the same compiled filter, so sympy derives nothing for each coefficient.
"""

import numpy as np

from sdelang.estimation.likelihoods.kalman.running import Runner, Trials
from sdelang.estimation.likelihoods.kalman.tapes import Piece


def losses(trials: Trials, runner: Runner, piece: Piece) -> np.ndarray:
    """Return the loss of each run, which is NaN where the filter is not defined."""
    total = np.zeros(len(trials.constants))
    for _, rows in runner.run(piece, trials):
        total += (
            runner.tuning.law.losses(rows[..., ::2, :], rows[..., 1::2, :])
            .reshape(len(total), -1)
            .sum(axis=1)
        )
    return total


@np.errstate(all="ignore")
def normal_equations(trials: Trials, runner: Runner, piece: Piece) -> np.ndarray:
    """Return the loss of the first run, its undefined and counted innovations, and its counted frames.

    Then come the score and the information, with each other run's difference from the first for a derivative.
    """
    origin, count = runner.recorded(piece, trials), len(trials.constants) - 1
    terms = runner.tuning.law.losses(origin[..., ::2, :], origin[..., 1::2, :])
    counts = origin[..., 1::2, :] != 0
    head = [terms.sum(), terms.size - np.isfinite(terms).sum(), counts.sum(), counts.any(axis=2).sum()]
    score, information = np.zeros(count), np.zeros((count, count))
    if count and not head[1]:
        weights, residuals = runner.tuning.law.scoring(origin)
        for steps, rows in runner.run(piece, trials.take(slice(1, None)), (origin, weights)):
            design = rows.reshape(count, -1)
            score += design @ residuals[steps].ravel()
            information += design @ design.T
    return np.concatenate([head, score, information.ravel()])


@np.errstate(all="ignore")
def by_stretch(trials: Trials, chosen: np.ndarray, runner: Runner, piece: Piece) -> tuple[np.ndarray, ...]:
    """Return each stretch's first row, loss, score and `chosen` rows of the information; and the whole information."""
    origin, count = runner.recorded(piece, trials), len(trials.constants) - 1
    values = runner.tuning.law.losses(origin[..., ::2, :], origin[..., 1::2, :]).sum(axis=(0, 2)).ravel()
    weights, residuals = runner.tuning.law.scoring(origin)
    score, rows = np.zeros((len(values), count)), np.zeros((len(values), len(chosen), count))
    information = np.zeros((count, count))
    for steps, recorded in runner.run(piece, trials.take(slice(1, None)), (origin, weights)):
        design = recorded.transpose(2, 4, 0, 1, 3).reshape(len(values), count, -1)
        score += (design @ residuals[steps].transpose(1, 3, 0, 2).reshape(len(values), -1, 1))[..., 0]
        rows += design[:, chosen] @ design.swapaxes(1, 2)
        information += recorded.reshape(count, -1) @ recorded.reshape(count, -1).T
    used = len(piece.stretches.starts)
    return piece.stretches.starts, values[:used], score[:used], rows[:used], information
