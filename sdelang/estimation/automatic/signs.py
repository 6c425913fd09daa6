"""Cheap signs, in the data or in a fit's innovations, that a move may pay. The likelihood has the last word."""

import math

import numpy as np

from sdelang.data.times import DAY
from sdelang.data.trajectories import Trajectories
from sdelang.estimation.behaviour import steps_of
from sdelang.estimation.discovery.cells import ENOUGH_FOR_A_VARIANCE, cut, periodogram
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.selection.pastis import price_of_a_term
from sdelang.simulation.replay import usual_step

_YEAR = 365.25 * DAY
_SECONDS = {
    "s": 1.0,
    "sec": 1.0,
    "hours": 3600.0,
    "days": DAY,
    "day": DAY,
    "weeks": 7 * DAY,
    "year": _YEAR,
    "years": _YEAR,
}
# A season repeats so often in the record, and has so many points in a period, at least.
_FEWEST_CYCLES, _FEWEST_POINTS = 3, 3.9
# A formula with more harmonics would no longer be read.
_MOST_HARMONICS = 6
# A peak is sought between the independent frequencies too, over a noisy floor, and after each of several fits.
_LOOKS = 20
# A line is compared with the spectrum from so many to so many times its own width away.
_NEAR, _FAR = 2, 20
# The sizes of residuals cluster if their mean correlation over so many lags exceeds this, and four of its errors.
_LAGS, _CLUSTERED = 10, 0.02
# The steps of a track's coordinates agree within the first factor. Many tracks may run along a corridor.
_ALIKE, _MANY_TRACKS = (1.6, 6.0), 5
# The mean product of the signs of two normal variables whose correlation is 0.3.
_TOGETHER = 0.19
# A correlation of successive innovations above this is no echo of a slight misfit.
_STRONG = 0.2
_STILL = 0.02
# Counts are small if a tenth of them are below this, where Poisson's law is far from normal.
_SMALL_COUNT = 10


def may_be_tracks(innovations: Innovations, paths: int) -> bool:
    """Return whether the columns could be coordinates: two or three, whose steps are alike in size and unrelated."""
    changes = innovations.at_places(innovations.series.changes)[: len(innovations.counted)]
    if len(steps := abs(changes)) not in (2, 3):
        return False
    # A persistent track keeps its direction for long, but its turns have none. Prices move together at every step.
    turns = np.nan_to_num(np.sign(np.diff(changes)))
    together = abs(np.triu(turns @ turns.T, 1)).max() / max(turns.shape[1], 1)
    if paths < _MANY_TRACKS and together > max(_TOGETHER, 3 / math.sqrt(turns.shape[1] + 1)):
        return False
    sizes = np.sqrt(
        np.nanmean(np.minimum(steps, np.nanquantile(steps, 0.995, axis=1, keepdims=True)) ** 2, axis=1)
    )
    return bool(sizes.max() < _ALIKE[paths >= _MANY_TRACKS] * sizes.min())


def stands_still(data: Trajectories) -> bool:
    """Return whether so many steps are exactly zero that a noise which can shrink would collapse onto them."""
    return bool(np.mean(steps_of(data) == 0) > _STILL)


@np.errstate(all="ignore")
def memory_is_hidden(innovations: Innovations) -> bool:
    """Return whether successive innovations are far more alike than any function of the states could make them."""
    values, keep = innovations.values, innovations.keep
    scale = np.mean(innovations.counted**2, axis=1)
    lagged = (
        np.sum(values[:, 1:] * values[:, :-1], axis=(0, 1, 2))
        / np.count_nonzero(keep[:, 1:] & keep[:, :-1])
        / scale
    )
    cells = cut(list(innovations.at_places(innovations.series.states)), 2 * ENOUGH_FOR_A_VARIANCE)
    # A function of the states shows alike in two halves of the data, and a hidden state does not.
    odd = np.arange(len(cells.of_point)) * 8 // len(cells.of_point) % 2
    first, second = (cells.means(innovations.counted * half) for half in (odd, 1 - odd))
    shares = cells.means(odd * 1.0)
    explained = (first * second) @ cells.counts / ((shares * (1 - shares)) @ cells.counts) / scale
    return bool(np.any(lagged > _STRONG) and np.all((explained < lagged / 2)[lagged > _STRONG]))


def are_small_counts(data: Trajectories) -> bool:
    values = data._rows[np.isfinite(data._rows)]
    return bool(
        values.min() >= 0 and (values == np.rint(values)).all() and np.quantile(values, 0.1) < _SMALL_COUNT
    )


def origin_of_trend(data: Trajectories) -> float:
    """Return a round time in the middle of the data, about which powers of time are far from dependent."""
    times = data._row_times()
    return float(np.round(np.median(times), -math.floor(math.log10(np.ptp(times) / 4))))


def calendar_periods(data: Trajectories) -> list[float]:
    """Return a year, a day and a week in the data's unit of time, if that is known."""
    epoch = data._clock.epoch
    seconds = epoch.seconds if epoch and not epoch.step else _SECONDS.get(data._clock.unit)
    return [span / seconds for span in (_YEAR, DAY, 7 * DAY)] if seconds else []


def _along_time(innovations: Innovations, timed: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the times, a basis of the constant, the states and perhaps a trend, and the innovations net of those."""
    times, states = (
        innovations.at_places(part) for part in (innovations.series.times, innovations.series.states)
    )
    centred = (times[0] - times[0].mean()) / (times[0].std() or 1)
    roots = np.sqrt(innovations.at_places(innovations.series.steps))
    design = np.nan_to_num(
        roots
        * np.vstack([centred**0, states - states.mean(axis=1, keepdims=True), *[centred, centred**2] * timed])
    )
    basis = np.linalg.qr(design.T)[0]
    values = innovations.counted / innovations.counted.std(axis=1, keepdims=True)
    return times[0], basis, values - values @ basis @ basis.T


def has_trend(innovations: Innovations) -> bool:
    """Return whether a parabola in time, beside the states, would pay the price of one term."""
    without, within = (_along_time(innovations, timed)[2] for timed in (False, True))
    return bool(np.max(np.sum(without**2 - within**2, axis=1)) / 2 > price_of_a_term(1))


@np.errstate(all="ignore")
def period_of(innovations: Innovations, data: Trajectories) -> float | None:
    """Return the period of a sharp line in the innovations' spectrum. That of a year, a week or a day needs less."""
    times, _, values = _along_time(innovations, timed=True)
    if not (length := np.ptp(times)):
        return None
    spectra = [periodogram(times, row, np.ones(len(times))) for row in values]
    frequencies, powers = spectra[0][0], np.array([power for _, power in spectra])
    width, step = 2 * np.pi / length, usual_step(data)
    usable = (frequencies >= _FEWEST_CYCLES * width) & (frequencies < 2 * np.pi / (_FEWEST_POINTS * step))

    def prominence(frequency: float) -> float:
        """Return the peak's height over the spectrum around it. A noisy oscillator's broad peak has little."""
        gaps = abs(frequencies - frequency) / width
        around = (gaps > _NEAR) & (gaps < _FAR) & (frequencies > width) & (frequencies < np.pi / step)
        heights = powers[:, np.argmin(gaps)] / np.maximum(powers[:, around].sum(axis=1) / around.sum(), 1)
        return float(heights.max()) if usable[np.argmin(gaps)] else 0.0

    for period in calendar_periods(data):
        if prominence(2 * np.pi / period) > price_of_a_term(3):
            return float(period)
    top = int(np.argmax(powers.max(axis=0) * usable))
    if prominence(frequencies[top]) <= price_of_a_term(
        _LOOKS * int(usable.sum() * frequencies[1] / width + 1)
    ):
        return None
    row, close = values[np.argmax(powers[:, top])], frequencies[top] + np.linspace(-1, 1, 41) * frequencies[1]
    frequency = close[np.argmax([abs(np.exp(1j * trial * times) @ row) for trial in close])]
    # The strongest line may be the season's overtone.
    period = (2 if prominence(frequency / 2) > price_of_a_term(1) else 1) * 2 * np.pi / frequency
    # A round period is taken if it drifts by under a tenth of a cycle over the record.
    rounded = (float(f"{period:.{digits}g}") for digits in range(2, 12))
    return next(trial for trial in rounded if abs(length / trial - length / period) < 0.1)


def resolved_harmonics(period: float, data: Trajectories) -> int:
    """Return how many harmonics of a season have over two points in each of their own periods."""
    # Calendar months are uneven, but show no more than twelve even steps do.
    return int(np.clip(math.ceil(round(period / usual_step(data)) / 2) - 1, 1, _MOST_HARMONICS))


def highest_harmonic(innovations: Innovations, period: float, data: Trajectories) -> int:
    """Return the highest harmonic of the season that would pay for its two terms, or 0."""
    times, _, values = _along_time(innovations, timed=True)
    orders = np.arange(1, resolved_harmonics(period, data) + 1)
    gains = [np.max(abs(values @ np.exp(2j * np.pi * k * times / period)) ** 2) / len(times) for k in orders]
    return int(np.max(orders, where=np.array(gains) > 2 * price_of_a_term(len(orders)), initial=0))


@np.errstate(all="ignore")
def sizes_cluster(innovations: Innovations) -> bool:
    """Return whether large innovations follow large ones."""
    keep = innovations.keep
    sizes = np.minimum(abs(innovations.values), 4 * innovations.counted.std()).mean(axis=-1, keepdims=True)
    sizes = np.where(keep, sizes - sizes[keep].mean(), 0.0)
    lags = range(2, min(_LAGS, sizes.shape[1] - 1) + 1)
    products = sum(np.sum(sizes[:, lag:] * sizes[:, :-lag]) for lag in lags)
    pairs = sum(np.count_nonzero(keep[:, lag:] & keep[:, :-lag]) for lag in lags)
    return bool(pairs and products / pairs / sizes[keep].var() > max(_CLUSTERED, 4 / math.sqrt(pairs)))


def volatility_of(data: Trajectories) -> tuple[float, float, float]:
    """Return a guess of a hidden volatility's size, rate and noise, from the autocovariance of log squared steps."""
    step = usual_step(data)
    squares = steps_of(data)[:-1, 0] ** 2 / np.diff(data._row_times()).clip(step)
    squares = squares[np.isfinite(squares)]
    logs = np.log(squares + 0.02 * squares.mean())
    logs -= logs.mean()
    near, far = (
        np.mean([logs[lag:] @ logs[:-lag] for lag in lags]) / len(logs)
        for lags in (range(1, 6), range(16, 21))
    )
    variance, rate = max(near, 0.05), -math.log(np.clip(far / max(near, 0.05), 0.1, 0.95)) / (15 * step)
    return math.sqrt(squares.mean() * math.exp(-variance / 2)), rate, math.sqrt(2 * rate * variance)
