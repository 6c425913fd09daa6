"""Stretches of time over which the equation is integrated, as sparse matrices that act on the frames."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

# No integral crosses a step that is so many times the usual one, among more than so many frames.
_GAP, _FEW = 3.5, 12


class Spans(NamedTuple):
    """Each row is a span. Successive ones overlap, and their weights add up to one."""

    frames: int  # from each to the next
    change: Any
    integral: Any
    error: Any  # the trapezoidal rule's integral minus Simpson's
    past: Any  # the mean of the frames before it. Without such frames, its own integral
    is_lagged: bool


def _banded(weights: np.ndarray) -> Any:
    """Return the matrix whose row k has its weights from column k on."""
    rows, width = weights.shape
    return scipy.sparse.csr_array(
        (weights.ravel(), (np.arange(rows)[:, None] + np.arange(width)).ravel(), width * np.arange(rows + 1))
    )


def _rules(times: np.ndarray, steps: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the weights of the change, the integral and its error over so many steps, and which cross no gap."""
    lengths = np.diff(times)
    short = (lengths < _GAP * np.median(lengths)) | (len(times) <= _FEW)
    if steps == 1:
        halves = np.outer(lengths, [0.5, 0.5])
        return [np.tile([-1.0, 1.0], (len(lengths), 1)), halves, 0 * halves], short
    if steps == 3:
        # The middle step alone, by the cubic through four frames.
        nodes = (sliding_window_view(times, 4) - times[1:-2, None]) / lengths[1:-1, None]
        cubic = (
            np.linalg.solve(nodes[:, None, :] ** np.arange(4)[:, None], 1 / np.arange(1, 5))
            * lengths[1:-1, None]
        )
        return [np.tile([0.0, -1, 1, 0], (len(cubic), 1)), cubic, 0 * cubic], short[:-2] & short[
            1:-1
        ] & short[2:]
    a, b = lengths[:-1], lengths[1:]
    simpson = (a + b)[:, None] / 12 * np.column_stack([2 - b / a, (a + b) ** 2 / (a * b), 2 - a / b])
    trapezoid = np.column_stack([a, a + b, b]) / 4
    return [np.tile([-0.5, 0, 0.5], (len(a), 1)), simpson, trapezoid - simpson], short[:-1] & short[1:]


def spans_of(times: np.ndarray, frames: int = 1, steps: int = 2, lead: int = 1) -> Spans | None:
    """Return triangular sums of integrals over `steps` steps, with instruments from `lead` spans before, if any fit."""
    if len(times) < lead * frames + 2 * frames - 1 + steps:
        return None
    rules, whole = _rules(times, steps)
    triangle = np.convolve(np.ones(frames), np.ones(frames)) / frames
    starts = np.arange(lead * frames, len(whole) - len(triangle) + 1, frames)
    columns = starts[:, None] + np.arange(len(triangle))

    def rows(weights: np.ndarray, places: np.ndarray, width: int) -> Any:
        ends = places.shape[1] * np.arange(len(places) + 1)
        return scipy.sparse.csr_array((weights.ravel(), places.ravel(), ends), (len(places), width))

    sums = rows(triangle * whole[columns], columns, len(whole))
    change, integral, error = (sums @ _banded(rule) for rule in rules)
    before = starts[:, None] - lead * frames + np.arange(frames)
    past = rows(np.full(before.shape, 1 / frames), before, len(times)) if lead else integral
    return Spans(frames, change, integral, error, past, bool(lead))


def over(matrix: Any, values: np.ndarray) -> np.ndarray:
    """Return the matrix applied along the first axis, which is the time."""
    return (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
