"""Which increments hold a jump."""

import numpy as np

from sdelang.data.times import padded
from sdelang.data.trajectories import Trajectories
from sdelang.errors import ModelError
from sdelang.estimation.context import in_context
from sdelang.estimation.likelihoods.mixture.components import chance_of_jumps, laws_at
from sdelang.estimation.likelihoods.mixture.likelihood import MixtureProblem
from sdelang.estimation.result.fit import Fit
from sdelang.language.model import Model


def jump_probability(model: Model | Fit, data: Trajectories) -> np.ndarray:
    """The probability that each increment holds a jump, given its size.

    Parameters
    ----------
    model : SDE or Fit
        With jumps, and no unknowns left.
    data : Trajectories
        Those that were fitted, or others.

    Returns
    -------
    ndarray
        (paths, times − 1), with NaN for the increments that a fit leaves out.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: sl.wiener("W") + sl.jumps("J", rate=1, std=1)})
    >>> sl.jump_probability(model, sl.Trajectories([0, 0.1, 0, 2, 2.1], dt=0.01)).round(2)
    array([[0., 0., 1., 0.]])
    """
    model, data = in_context(model, data, "jump_probability").driven()
    if not model._template.jumps or model._template.observed:
        raise ModelError("jump_probability takes a model with sl.jumps, and without observe=.")
    problem = MixtureProblem(model, data)
    increments = problem.increments.sampled
    chances = np.full(len(increments.data._rows), np.nan)
    for batch in increments.batches():
        laws = laws_at(problem, np.empty(0), batch)
        chances[batch.rows] = chance_of_jumps(laws, batch.changes[:, problem.noisy], batch.steps)
    return padded(chances, increments.data._lengths)[:, :-1].copy()
