"""The descent on parabolas whose minimum is known, and whose derivatives mislead it."""

import numpy as np
import pytest

from sdelang.estimation.objective import Statistics
from sdelang.estimation.optimise.fisher_scoring import _descend
from sdelang.estimation.problem.subspace import Subspace


def descent_of(start, information, scatter=0.0, passes=25):
    """The loss is half of θ's square."""

    def evaluate(theta):
        return Statistics(theta @ theta / 2, 0, 100, theta, np.diag(information), scatter=scatter)

    return _descend(evaluate, start, Subspace(np.arange(len(start))), True, 1e-3, passes, 0.0, (), 0.0)


@pytest.mark.parametrize("share", [0.5, 0.49, 0.3])
def test_too_small_an_information_does_not_make_it_swing(share):
    descent = descent_of(np.array([1.0, 3.0]), [1, share], passes=12)
    assert descent.converged and descent.theta == pytest.approx([0, 0], abs=0.01)


def test_a_gain_below_the_scatter_of_many_parameters_is_still_taken():
    start = np.full(18, 0.9)
    assert descent_of(start, np.ones(18), scatter=4.0).value < 2 < start @ start / 2
    assert descent_of(start, np.ones(18), scatter=4.0, passes=1).converged
