"""How many substeps and samples a particle filter needs, and its predictions for the checks."""

import math

import numpy as np
from scipy import special

from sdelang.codegen.printers.numpy import numpy_function
from sdelang.estimation.likelihoods.kalman.innovations import Predictions
from sdelang.estimation.likelihoods.kalman.records import InMemory
from sdelang.estimation.likelihoods.sampling.problem import SampledProblem

# A substep over the drift's time scale. To second order that is an error of a third of a per cent, or of three for a
# search. Of jumps and switches it may hold as many.
_RATIO, _ROUGH_RATIO, _MOST_SUBSTEPS = 0.15, 0.45, 64
# The variance of one pass's log-likelihood that more samples are spent on, and the most samples and steps of those.
_VARIANCE, _MOST_SAMPLES, _MOST_STEPS = 1.0, 16_384, 1e7
_FEWEST_SAMPLES, _CHECKED, _TRIALS = 256, 1024, 8


@np.errstate(all="ignore")
def _fastest_rate(problem: SampledProblem, theta: np.ndarray) -> float:
    """Return the rate that nine in ten of some filtered samples stay below, or NaN if the filter fails."""
    layout, stops = problem.layout, list(problem.walk(theta, problem.probe, _FEWEST_SAMPLES))
    fields = problem.constants(theta) | {
        symbol: np.array([stop.fields[symbol] for stop in stops]) for symbol in stops[0].fields
    }
    values = np.array([stop.values[:, stop.row * 37 % _FEWEST_SAMPLES] for stop in stops]).T
    rates = numpy_function(layout.rates)(
        list(values), [fields.get(c, 0.0) for c in layout.rates.constants], problem.table(theta)
    )
    table = np.array(np.broadcast_arrays(values[0], *rates)[1:]).T
    if np.mean(defined := np.isfinite(table).all(axis=1)) < 0.5:
        return math.nan
    jacobians, events = np.split(table[defined], [layout.dim**2], axis=1)
    radii = abs(np.linalg.eigvals(jacobians.reshape(-1, layout.dim, layout.dim))).max(axis=1)
    return float(np.quantile(np.maximum(radii, events.max(axis=1, initial=0)), 0.9))


def with_enough_substeps(problem: SampledProblem, theta: np.ndarray, rough: bool) -> SampledProblem:
    """Return the problem with more substeps if θ asks for clearly more, and unless the user has set their length."""
    while (
        problem.step is None
        and (count := round(problem.usual_step / problem.tuning.substep)) < _MOST_SUBSTEPS
    ):
        needed = _fastest_rate(problem, theta) * problem.usual_step / (_ROUGH_RATIO if rough else _RATIO)
        if needed < 1.25 * count:
            break
        # A step that is too long may itself have blown the samples up.
        problem = problem.tuned(
            substep=problem.usual_step / math.ceil(np.fmin(needed, min(4 * count, _MOST_SUBSTEPS)))
        )
    return problem


def with_enough_samples(problem: SampledProblem, theta: np.ndarray) -> SampledProblem:
    """Return the problem with the samples that make a pass precise, as far as its cost allows."""
    most = int(np.clip(2 ** round(math.log2(_MOST_STEPS / problem.steps)), _FEWEST_SAMPLES, _MOST_SAMPLES))
    if problem.samples >= most:
        return problem if problem.samples <= 2 * most else problem.with_samples(most)
    losses = problem.runs(np.array([theta] * _TRIALS), range(_TRIALS), problem.records).losses
    # The rows' own variances are many, but leave out that an unlucky run stays so.
    variance = (losses.var(axis=0, ddof=1).sum() + losses.sum(axis=1).var(ddof=1)) / 2
    excess = np.nan_to_num(variance / _VARIANCE, nan=4, posinf=4)
    return (
        problem.with_samples(min(problem.samples * 2 ** math.ceil(math.log2(excess)), most))
        if excess > 1.5
        else problem
    )


@np.errstate(all="ignore")
def predictions(problem: SampledProblem, theta: np.ndarray, part: InMemory) -> Predictions:
    """Return the probability integral transform of each value as a normal score. That of a count is randomised."""
    kernel, table, constants = problem.layout.prediction, problem.table(theta), problem.constants(theta)
    found = np.zeros((len(part.data._rows), len(problem.observed), 4))
    for stop in problem.walk(theta, part, _CHECKED, blind=True):
        if stop.counted.any() and stop.predicted is not None:
            numbers = [stop.fields.get(c, constants.get(c, 0.0)) for c in kernel.constants]
            values = np.array(
                np.broadcast_arrays(*numpy_function(kernel)(list(stop.predicted), numbers, table))
            )
            values = values.reshape(len(problem.observed), 4, -1)
            values = values[..., np.isfinite(values[:, 0]).all(axis=0)]
            found[stop.row] = np.nanmean(values, axis=2) * stop.counted[:, None] if values.size else 0
            found[stop.row, :, 1] += values[:, 0].var(axis=1) * stop.counted if values.size else 0
    means, variances, below, upto = np.nan_to_num(found).transpose(2, 0, 1)
    chances = below + np.random.default_rng(problem.key).random(below.shape) * (upto - below)
    scores = special.ndtri(chances.clip(0.25 / _CHECKED, 1 - 0.25 / _CHECKED))
    return Predictions(part.data, scores, means, variances, _fastest_rate(problem, theta))
