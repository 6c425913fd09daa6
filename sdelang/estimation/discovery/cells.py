"""Cutting the data into cells, so that a search works from a few hundred sums."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sdelang.estimation.discovery.patterns import HIGHEST_FREQUENCY
from sdelang.estimation.discovery.terms import ALONE, DIFFERENCE, PRODUCT, Argument, arguments_of
from sdelang.estimation.selection.pastis import price_of_a_term

# The levels of the tree for one variable, for two, and for more. Each level halves the cells.
_LEVELS = (7, 9, 9)
# The points in a cell of the sample that places the cuts, and the fewest that give a variance.
_SAMPLE_IN_A_CELL, ENOUGH_FOR_A_VARIANCE = 64, 32
_BINS = 1 << 15
# Two states that are correlated so strongly lie along a line, and cuts must also go across it.
_ALIGNED = 0.95


class Cells(NamedTuple):
    of_point: np.ndarray
    counts: np.ndarray
    group: np.ndarray  # of each cell. The cells of a group are neighbours, and share one variance

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return the mean in each cell, along the last axis."""
        sums = [np.bincount(self.of_point, row, len(self.counts)) for row in np.atleast_2d(values)]
        return np.reshape(sums, (*values.shape[:-1], len(self.counts))) / self.counts


def cut(features: Sequence[np.ndarray], fewest: int, block: int = 1) -> Cells:
    """Return the leaves of a k-d tree that divides the points by each feature in turn, so units do not matter.

    The first cuts are at medians, which resolve where the data are dense. The rest are at means, which keep the cells
    of the tails small. A cell has about `fewest` blocks or more. The points of a block go where its first point goes.
    """
    points, features = len(features[0]), [feature[::block] for feature in features]
    count = len(features[0])
    levels = min(_LEVELS[min(len(features), 3) - 1], int(math.log2(max(count / fewest, 1))))
    by_median = levels if fewest > 1 else (levels + 1) // 2
    size = min(count >> by_median, _SAMPLE_IN_A_CELL) << by_median
    sample, leaf = (
        np.random.default_rng(0).choice(count, size, replace=False)[None],
        np.zeros(count, dtype=np.intp),
    )
    for level, feature in zip(range(levels), itertools.cycle(features)):
        if level < by_median:
            half = sample.shape[1] // 2
            sample = np.take_along_axis(sample, np.argpartition(feature[sample], half, axis=1), axis=1)
            cuts, sample = feature[sample[:, half]], sample.reshape(-1, half)
        else:
            cuts = np.bincount(leaf, feature) / np.bincount(leaf).clip(1)
        leaf = 2 * leaf + (feature >= cuts.take(leaf))
    counts, group = np.bincount(leaf, minlength=1 << levels), np.arange(1 << levels)
    for level in range(1, levels + 1):
        # A subtree becomes one group if either half has too few points.
        halves = counts.reshape(-1, 2, 1 << level - 1).sum(axis=2)
        few = ((halves > 0) & (halves < ENOUGH_FOR_A_VARIANCE)).any(axis=1).repeat(1 << level)
        group = np.where(few, np.arange(len(group)) >> level << level, group)
    of_point = (np.cumsum(counts > 0) - 1).take(leaf).repeat(block)[:points]
    return Cells(of_point, np.bincount(of_point), np.unique(group[counts > 0], return_inverse=True)[1])


def features_of(arguments: np.ndarray, frequencies: Mapping[Argument, float]) -> list[np.ndarray]:
    """Return what the cells must resolve: the phase of each fast wave, the arguments, and their thin directions."""
    features = [np.mod(frequency * a.of(arguments), 2 * np.pi) for a, frequency in frequencies.items()]
    features += list(arguments)
    some = arguments[:, :: arguments.shape[1] // 4096 + 1]
    for i, j in itertools.combinations(range(len(arguments)), 2):
        (first, both), (_, second) = np.cov(some[[i, j]])
        if both**2 > _ALIGNED**2 * first * second:
            features.append(arguments[j] - both / first * arguments[i])
    return features


def nodes_of(cells: Cells, arguments: np.ndarray, frequencies: Mapping[Argument, float]) -> np.ndarray:
    """Return the centre of each cell. One that spans several periods of a wave is moved to its own phase."""
    nodes = cells.means(arguments)
    for argument, frequency in frequencies.items():
        phases = np.exp(1j * frequency * argument.of(arguments))
        mean = cells.means(phases.real) + 1j * cells.means(phases.imag)
        nodes[argument.first] += np.angle(mean * np.exp(-1j * frequency * argument.of(nodes))) / frequency
    return nodes.clip(arguments.min(axis=1, keepdims=True), arguments.max(axis=1, keepdims=True))


def extremes_of(arguments: np.ndarray) -> np.ndarray:
    """Return the points at which some argument of a function is least or greatest."""
    values = (argument.of(arguments) for argument in arguments_of(len(arguments)))
    return arguments[:, sorted({int(end(own)) for own in values for end in (np.argmin, np.argmax)})]


def periodogram(values: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies, and the log-likelihood that a wave beside a constant would gain at each (Lomb and Scargle).

    The points crowd where a periodic drift is slow, so a plain transform would peak at an overtone.
    """
    width = np.ptp(values)
    bins = ((values - values.min()) * ((_BINS - 1) / width)).astype(np.intp)
    frequencies = 2 * np.pi * np.fft.rfftfreq(4 * _BINS, width / (_BINS - 1))[:_BINS]
    scores = scores - weights * scores.sum() / weights.sum()
    signal = np.fft.rfft(np.bincount(bins, scores), 4 * _BINS)[:_BINS] / np.linalg.norm(scores)
    window = np.fft.rfft(np.bincount(bins, weights), 4 * _BINS) / weights.sum()
    # These are the mean of |z|² and of z², for the wave z = exp(−iωx) less its mean.
    size, square = 1 - abs(window[:_BINS]) ** 2, window[: 2 * _BINS : 2] - window[:_BINS] ** 2
    gains = (size * abs(signal) ** 2 - (square.conj() * signal**2).real) / (size**2 - abs(square) ** 2)
    return frequencies, np.where(size - abs(square) > 1e-6, gains, 0.0)


def fast_waves(arguments: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> dict[Argument, float]:
    """Return the frequencies, beyond the search's grid, at which the periodogram of these scores has a clear peak."""
    peaks = {}
    for argument in arguments_of(len(arguments)):
        values = argument.of(arguments)
        if argument.joint == PRODUCT or not (width := np.ptp(values)):
            continue
        frequencies, power = periodogram(values, scores, weights)
        # A wave that turns by more than a quarter in one step is lost between the points.
        step = np.median(abs(np.diff(values[:10_000])))
        seen = max(int(np.searchsorted(frequencies, np.pi / 2 / (step or width))), 1)
        top = int(np.argmax(power[:seen]))
        if frequencies[top] * values.std() > HIGHEST_FREQUENCY and power[top] > price_of_a_term(seen):
            peaks[argument] = power[top], frequencies[top]
    # A wave in one state also shows, more weakly, in its sums with others.
    strongest = sorted(peaks, key=lambda argument: -peaks[argument][0])
    apart = [
        a for a in strongest[1:] if a.joint in (ALONE, DIFFERENCE) and not _states(a) & _states(strongest[0])
    ]
    chosen = strongest[:1] + apart[:1]
    return {argument: float(peaks[argument][1]) for argument in chosen}


def _states(argument: Argument) -> set[int]:
    return {argument.first, argument.second} if argument.joint else {argument.first}
