"""The density of a stationary law from simulated paths, with an estimate of how far off it is."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

from sdelang.analysis.ensemble import Ensemble, long_run
from sdelang.analysis.fokker_planck import Grid
from sdelang.language.model import Model

_CELLS = {1: 2048, 2: 256, 3: 72}
_SAVES, _ROUNDS = 128, 8
ENOUGH = 0.02  # of the mass that may be misplaced


class SampledDensity(NamedTuple):
    log_density: Callable[[np.ndarray], np.ndarray]
    misplaced: float  # about this share of the mass


def sampled_density(
    model: Model, ensemble: Ensemble, sample: np.ndarray, random: np.random.Generator
) -> SampledDensity:
    """Return a smoothed histogram, simulating on until it stands. Beyond three states, return a kernel estimate."""
    if sample.shape[1] not in _CELLS:
        return _by_kernels(sample)
    ends, periodic = np.array(model._template.bounds, dtype=float), model._template.at_walls("periodic")[:, 0]
    box = np.quantile(sample, [1e-4, 1 - 1e-4], axis=0).T
    box = (box + np.ptp(box, axis=1)[:, None] * [-0.25, 0.25]).clip(ends[:, :1], ends[:, 1:])
    grid, halves = Grid(np.where(periodic[:, None], ends, box), periodic, _CELLS[len(box)]), 0.0
    for _ in range(_ROUNDS):
        paths = long_run(model, ensemble, random, _SAVES).reshape(len(ensemble.states), _SAVES, -1)
        ensemble = ensemble._replace(states=paths[:, -1])
        # The two halves share no path, so each is an independent check on the other.
        halves += np.array(
            [
                np.histogramdd(paths[k::2].reshape(-1, len(box)), grid.cells, grid.box.tolist())[0]
                for k in (0, 1)
            ]
        )
        shares, misplaced = _best_smoothing(np.asarray(halves), grid)
        if misplaced < ENOUGH / 2:
            break
    density = shares / grid.widths.prod()
    return SampledDensity(lambda points: np.log(grid.interpolated(density, points)), misplaced)


def _smoothed(counts: np.ndarray, width: float, grid: Grid) -> np.ndarray:
    """Return each cell's share. A second pass over the ratio takes out the blur of the first, as Jones et al. do."""
    modes = ["wrap" if periodic else "reflect" for periodic in grid.periodic]
    blurred = ndimage.gaussian_filter(counts, width, mode=modes)
    shares = blurred * ndimage.gaussian_filter(counts / np.maximum(blurred, 1e-300), width, mode=modes)
    return np.asarray(shares / shares.sum())


def _best_smoothing(halves: np.ndarray, grid: Grid) -> tuple[np.ndarray, float]:
    """Return the shares at the width for which each half best predicts the other, and the mass that they misplace."""
    widths = 0.5 * 1.5 ** np.arange(int(np.log(grid.cells / 8) / np.log(1.5)))
    pairs = [[_smoothed(half, width, grid) for half in halves] for width in widths]
    risks = [
        sum(
            np.vdot(shares, shares - 2 * other / other.sum())
            for shares, other in zip(pair, halves[::-1], strict=True)
        )
        for pair in pairs
    ]
    best = int(np.argmin(risks))
    shares, wider = (_smoothed(halves.sum(axis=0), widths[best] * factor, grid) for factor in (1, 2))
    scatter = abs(pairs[best][0] - pairs[best][1]).sum() / 4
    # The blur grows at least as the square of the width.
    return shares, float(np.hypot(scatter, abs(shares - wider).sum() / 6))


def _by_kernels(sample: np.ndarray) -> SampledDensity:
    width, some = 0.8 * len(sample) ** (-1 / (sample.shape[1] + 4)), len(sample) // 128
    usual, narrow = (stats.gaussian_kde(sample[some:].T, width * factor) for factor in (1, 0.7))
    ratios = narrow(sample[:some].T) / usual(sample[:some].T)
    return SampledDensity(lambda points: usual.logpdf(points.T), float(min(np.nanmean(abs(ratios - 1)), 1)))
