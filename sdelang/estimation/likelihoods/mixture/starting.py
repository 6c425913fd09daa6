"""Starts for the mixture, by thresholds: the increments far beyond the usual are taken for the jumps."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import sympy as sp

from sdelang.derive.model.dependence import Estimand, estimands_in
from sdelang.estimation.increments.subsample import sample_rows
from sdelang.estimation.likelihood import Borrowed, Guesses
from sdelang.estimation.likelihoods.mixture.components import laws_at
from sdelang.estimation.problem.initial_values import set_level
from sdelang.estimation.problem.problem import Problem

_THRESHOLDS, _SAMPLE, _POINTS = (3.5, 2.0), 16_384, 64


def by_thresholds(problem: Problem, guesses: Guesses, borrowed: Borrowed) -> Iterator[np.ndarray]:
    """Yield a start for each threshold."""
    roles, increments, noisy = problem.roles, problem.increments.sampled, problem.noisy
    rows = sample_rows(len(increments.keep), increments.count, _SAMPLE)
    batch = increments.batch(rows[increments.keep[rows]])
    few = increments.batch(batch.rows[:: len(batch.rows) // _POINTS + 1])
    theta = _plain_start(problem, guesses)
    for estimand in set(borrowed).intersection(roles.drift_only):
        theta[problem.places[estimand]] = borrowed[estimand]
    residuals = (
        batch.changes[:, noisy] - np.nan_to_num(laws_at(problem, theta, batch).drift) * batch.steps[:, None]
    )
    scaled = residuals / np.sqrt(batch.steps[:, None])
    # A quantile that holds even when many increments are exactly zero.
    sizes = np.array([np.quantile(abs(column[column != 0]), 0.5) / 0.6745 for column in scaled.T])
    # The first estimand of each role is matched to its target, and any others keep their plain values.
    open_ = [other for other in roles.free if other not in guesses and other not in roles.drift_only]

    def match(expression: sp.Expr, field: str, place: tuple[int, ...], target: float) -> None:
        def measure(at: np.ndarray) -> float:
            values = getattr(laws_at(problem, at, few), field)[:, *place]
            return float(np.mean(abs(values) if field == "stds" else values))

        members = [other for other in open_ if other in estimands_in([expression])]
        for estimand in sorted(
            members, key=lambda other: (not _is_factor(expression, other), not _leads(expression, other))
        )[:1]:
            _solve(problem, theta, estimand, measure, target)

    for threshold in _THRESHOLDS:
        for a, i in enumerate(noisy):
            match(roles.covariance[i][i], "covariance", (a, a), sizes[a] ** 2)
        for j, (_, rate, mean, std, loading) in enumerate(roles.jumps):
            a, i = next((a, i) for a, i in enumerate(noisy) if loading[i] != 0)
            jumps = residuals[abs(scaled[:, a]) > threshold * sizes[a], a]
            jumps = (
                jumps
                if len(jumps) > 1
                else np.array([-1, 1]) * threshold * sizes[a] * batch.steps.mean() ** 0.5
            )
            # Sources must start apart: one takes the rises or the small jumps, and the next the falls or the large.
            if len(roles.jumps) > 1:
                order = np.sort(jumps)[::-1] if mean != 0 else jumps[np.argsort(abs(jumps))]
                jumps = part if len(part := np.array_split(order, len(roles.jumps))[j]) else jumps
            centre = jumps.mean() if std != 0 else np.median(jumps[jumps * jumps.sum() > 0])
            match(rate, "rates", (j,), 1.5 * len(jumps) / batch.steps.sum())
            spread = np.sqrt(np.mean((jumps - (centre if mean != 0 else 0)) ** 2)) + 0.1 * abs(jumps).mean()
            match(std * loading[i], "stds", (j, a), spread)
            if std == 0 or estimands_in([mean]) & set(open_):
                match(mean * loading[i] if std == 0 else mean, "means", (j, a), centre or 1e-3 * spread)
        yield theta.copy()


def _is_factor(expression: sp.Expr, estimand: Estimand) -> bool:
    bases = (factor.as_base_exp()[0] for factor in sp.Mul.make_args(expression))
    return any(base == estimand or getattr(base, "source", None) == estimand for base in bases)


def _solve(
    problem: Problem,
    theta: np.ndarray,
    estimand: Estimand,
    measure: Callable[[np.ndarray], float],
    target: float,
) -> None:
    """Move the estimand until `measure` meets the target, by secants in logarithms. If those fail, it stays."""
    level, before = 1.0, theta.copy()
    for _ in range(6):
        values = []
        for trial in (level, 1.01 * level):
            set_level(problem, theta, estimand, trial)
            values.append(measure(theta))
        if not (np.isfinite(values).all() and values[0] * values[1] > 0 and values[0] != values[1]):
            break
        error = math.log(abs(target / values[0]))
        change = error * math.log(1.01) / math.log(values[1] / values[0])
        level *= math.copysign(math.exp(min(max(change, -60), 60)), target * values[0])
        if abs(error) < 0.05 and target * values[0] > 0:
            set_level(problem, theta, estimand, level)
            return
    theta[:] = before


def _plain_start(problem: Problem, guesses: Guesses) -> np.ndarray:
    """Return a θ with no drift, and with a noise and jumps of unit size."""
    roles, theta = problem.roles, np.zeros(problem.size)
    sizes = [row[k] for k, row in enumerate(roles.covariance)] + [
        e for source in roles.jumps for e in source.expressions
    ]
    for estimand in roles.free:
        # A term that is only added, like b in a + b*x, starts at zero; so do correlations.
        leading = any(_leads(e, estimand) for e in sizes) or estimand in set(roles.drift_only) - set(
            roles.linear_drift
        )
        set_level(problem, theta, estimand, guesses.get(estimand, float(leading)))
    return theta


def _leads(expression: sp.Expr, estimand: Estimand) -> bool:
    """Return whether the estimand is in the simplest term of this sum, and in no exponential."""
    terms = sorted(sp.Add.make_args(expression), key=lambda term: (len(term.free_symbols), str(term)))
    inside = any(estimand in estimands_in([node]) for node in expression.atoms(sp.exp))
    return estimand in estimands_in(terms[:1]) and not inside
