"""A drift that is linear under other names, as k*(m − x) is a + b*x. Its optimum needs one pass over the data."""

import functools

import numpy as np
import sympy as sp

from sdelang.codegen.kernel import Kernel
from sdelang.codegen.printers.numpy import numpy_function
from sdelang.derive.model.dependence import Roles
from sdelang.estimation.problem.problem import Problem

_ITERATIONS = 12


@functools.lru_cache(maxsize=128)
def _weights_and_slopes(roles: Roles) -> Kernel:
    weights = roles.linear_weights
    slopes = (sp.diff(weight, p) for weight in weights for p in roles.drift_only)
    return Kernel((), (*roles.system.parameters, *roles.system.literals), (), (*weights, *slopes))


def with_linear_optimum(problem: Problem, theta: np.ndarray, linearised: np.ndarray) -> np.ndarray | None:
    """Return the θ that has the weights which a Gauss–Newton step to `linearised` aims at, if Newton finds it."""
    kernel, places = _weights_and_slopes(problem.roles), problem.indices(problem.roles.drift_only)
    function, count = numpy_function(kernel), len(places)
    if len(kernel.outputs) != count * (count + 1):
        return None
    point, target = theta.copy(), None
    for _ in range(_ITERATIONS):
        values = np.array(function((), kernel.bind(problem.constants(point)), None), dtype=float)
        weights, slopes = values[:count], values[count:].reshape(count, count)
        target = weights + slopes @ (linearised - theta)[places] if target is None else target
        if (abs(target - weights) <= 1e-12 * abs(target)).all():
            return point
        try:
            point[places] += np.linalg.solve(slopes, target - weights)
        except np.linalg.LinAlgError:
            break
    return None
