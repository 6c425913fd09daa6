"""The Rauch–Tung–Striebel smoother. See https://en.wikipedia.org/wiki/Kalman_filter, under fixed-interval smoothers."""

from collections.abc import Iterable

import numpy as np

from sdelang.codegen.loops.filter import Tape
from sdelang.estimation.likelihoods.kalman.kernels import starts_diffuse
from sdelang.estimation.likelihoods.kalman.running import Runner, Trials, packed_places
from sdelang.estimation.likelihoods.kalman.tapes import Piece, in_lanes

# A state that would start diffuse gets this many times its usual size. A linearisation must stay near the truth.
_WIDTH, _NONLINEAR_WIDTH = 3000.0, 5.0
_STEPS_FOR_A_START, _ROUNDS_FOR_A_START = 128, 4


def first_steps(piece: Piece, count: int) -> Piece:
    return piece._replace(tape=Tape(*(field[:count] for field in piece.tape)))


def widened(runner: Runner, piece: Piece, trials: Trials) -> Trials:
    """Return the trials with finite starting variances for the backward pass, sized by filtering a little."""
    space, spreads = runner.space, trials.spreads.copy()
    size, sizes = len(space.variables), []
    for count in (6, 20, 64) if starts_diffuse(space) else ():
        carry = runner.start(piece, trials)
        for _ in runner.run(first_steps(piece, count), trials, carry=carry):
            pass
        variances = carry[0][:, size + packed_places(size).diagonal()]
        away = carry[0][:, : len(space.state)] - np.nan_to_num(piece.starts)
        sizes.append(np.nan_to_num(away**2 + variances[:, : len(space.state)]).mean(axis=(0, 2)))
    for k in starts_diffuse(space):
        spreads[:, k] = (_NONLINEAR_WIDTH if space.nonlinear else _WIDTH) * (
            np.max(sizes, axis=0)[k] ** 0.5 or 1.0
        )
    return trials._replace(spreads=spreads)


def smoothed(
    runner: Runner, pieces: Iterable[Piece], trials: Trials, rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and covariance of the states at each row of the data, and NaN outside the observed spans."""
    table, begins = None, np.ones(rows + 1, dtype=bool)
    for piece in pieces:
        recorded = runner.recorded(piece, widened(runner, piece, trials), smoothing=True).swapaxes(2, 3)
        table = np.full((rows, recorded.shape[-1]), np.nan) if table is None else table
        chosen, places = piece.counted()
        table[places], begins[places] = recorded[chosen], False
        starts, firsts, _ = piece.stretches
        begins[starts[starts == firsts]] = True
    assert table is not None
    return _backwards(runner, table, begins[1:])


@np.errstate(all="ignore")
def _backwards(runner: Runner, table: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the smoothed moments. Each is affine in the next, and doubling composes those maps without a loop."""
    size, dim = len(runner.space.variables), len(runner.space.state)
    numbers = packed_places(size)
    ends = np.cumsum([size, numbers.max() + 1, size * size, size])
    predicted, prior, cross, filtered, posterior = np.split(table, ends, axis=1)
    prior, mean, covariance = prior[:, numbers], filtered.copy(), posterior[:, numbers]
    linked = np.flatnonzero(~last & np.roll(np.isfinite(table).all(axis=1), -1))
    scales = 1 / np.sqrt(np.maximum(np.einsum("nii->ni", prior[linked + 1]), 1e-300))
    unit = prior[linked + 1] * scales[:, None] * scales[..., None] + 1e-14 * np.eye(size)
    across = cross[linked + 1].reshape(-1, size, size)
    gains = np.zeros_like(covariance)
    gains[linked] = (
        np.linalg.solve(unit, (across * scales[:, None]).swapaxes(1, 2)).swapaxes(1, 2) * scales[:, None]
    )
    # As corrections to the filtered means, which lose no digits far from the origin.
    shift = np.zeros_like(mean)
    shift[linked] = np.einsum("nij,nj->ni", gains[linked], (filtered - predicted)[linked + 1])
    covariance[linked] -= gains[linked] @ across.swapaxes(1, 2)
    reach = 1
    while len(linked):
        gain = gains[linked]
        shift[linked] += np.einsum("nij,nj->ni", gain, shift[linked + reach])
        covariance[linked] += gain @ covariance[linked + reach] @ gain.swapaxes(1, 2)
        gains[linked] = gain @ gains[linked + reach]
        alive = abs(np.einsum("nij,nji->n", gains[linked], gains[linked])) > 1e-36
        linked, reach = linked[alive | (reach < size) & gains[linked].any(axis=(1, 2))], 2 * reach
        linked = linked[linked + reach < len(gains)]
        gains[np.setdiff1d(np.arange(len(gains)), linked, assume_unique=True)] = 0
    return (mean + shift)[:, :dim], covariance[:, :dim, :dim]


def with_smoothed_starts(runner: Runner, piece: Piece, trials: Trials) -> Piece:
    """Return the piece whose lanes start their hidden states where their first observations put them."""
    hidden, head = runner.space.needs_initial_value, first_steps(piece, _STEPS_FOR_A_START)
    starts, _, stops = in_lanes(piece.stretches)
    steps, trials = np.arange(len(head.tape.repeats)), widened(runner, piece, trials)
    last = (steps >= np.minimum(stops - starts, len(steps)).reshape(-1, 1) - 1).ravel()
    means, (low, high) = piece.starts.copy(), runner.limits[hidden].T[:, :, None]
    for _ in range(_ROUNDS_FOR_A_START):
        recorded = runner.recorded(head._replace(starts=means), trials, smoothing=True)
        smooth = _backwards(runner, recorded.transpose(1, 3, 0, 2).reshape(len(last), -1), last)[0][
            :: len(steps)
        ]
        smooth = smooth.reshape(len(starts), -1, smooth.shape[1]).swapaxes(1, 2)[:, hidden]
        means[:, hidden] = np.where(np.isfinite(smooth), smooth.clip(low, high), means[:, hidden])
    return piece._replace(starts=means)
