"""Held-out forecasts of the single series, beside the best ARIMA or ETS of statsmodels by AIC, scored by CRPS."""

import itertools
import os
import warnings

import numpy as np
from scipy import stats
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing
from statsmodels.tsa.statespace.sarimax import SARIMAX

import sdelang as sl
from checks.measured import load
from table import Row

# Each series, with the length in points of any season that a user would declare to statsmodels.
SERIES = {"global temperature": 0, "carbon dioxide": 12, "river": 0, "stock index": 0, "grid frequency": 0}
SERIES |= {"Treasury yield": 0, "optical trap": 0, "ice core": 0, "sunspots": 0}
LONGEST, TRAINED, ORIGINS, AHEAD = 6000, 0.8, 40, (1, 10)


def best_peer(values, season):
    models = [
        SARIMAX(values, order=(p, d, q), trend="c")
        for p, d, q in itertools.product(range(4), range(2), range(3))
    ]
    models += [SARIMAX(values, order=(p, 1, 1), seasonal_order=(0, 1, 1, season)) for p in range(2) if season]
    if not np.isnan(values).any():
        models += [
            ExponentialSmoothing(values, trend=trend, seasonal=season or None) for trend in (False, True)
        ]
    fits = []
    for model in models:
        try:
            fits.append(model.fit(disp=False))
        except (np.linalg.LinAlgError, ValueError):
            continue
    return min(fits, key=lambda fit: np.nan_to_num(fit.aic, nan=np.inf))


def crps_of_samples(samples, value):
    samples = np.sort(samples[np.isfinite(samples)])
    ranks = (2 * np.arange(len(samples)) + 1) / len(samples) - 1
    return np.mean(abs(samples - value)) - np.mean(ranks * samples)


def crps_of_a_normal(mean, std, value):
    z = (value - mean) / std
    return std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


def ratios_for(name, season):
    """Return our CRPS over the peer's at each horizon. Both see the series as evenly spaced."""
    data = load(name)
    values, step = data.values[0, -LONGEST:, 0], data.dt or 1.0
    times = data.times[-len(values) :] if data.dt else np.arange(len(values), dtype=float)

    def upto(end):
        return sl.Trajectories(values[:end], times=times[:end])

    cut = int(TRAINED * len(values))
    ours, peer = sl.learn(upto(cut), auto=True), best_peer(values[:cut], season)
    scores = []
    for end in np.linspace(cut, len(values) - max(AHEAD), ORIGINS).astype(int):
        futures = sl.forecast(ours, upto(end), max(AHEAD) * step).samples[0, :, :, 0]
        theirs = peer.model.clone(values[:end]).filter(peer.params).get_forecast(max(AHEAD))
        if np.isfinite(truth := values[[end + k - 1 for k in AHEAD]]).all() and np.isfinite(values[end - 1]):
            normals = [(theirs.predicted_mean[k - 1], theirs.se_mean[k - 1]) for k in AHEAD]
            scores.append(
                [
                    [crps_of_samples(futures[:, k - 1], y), crps_of_a_normal(*law, y)]
                    for k, law, y in zip(AHEAD, normals, truth, strict=True)
                ]
            )
    return np.divide(*np.mean(scores, axis=0).T), ours.alternatives.index[0]


def rows():
    warnings.simplefilter("ignore")
    if "SDELANG_TEST_DATA" not in os.environ:
        return
    table = []
    for name, season in SERIES.items():
        ratios, chosen = ratios_for(name, season)
        table.append(ratios)
        yield Row(
            f"{name}: CRPS over the peer's, 10 steps ahead",
            ratios[1],
            beside=f"1 step: {ratios[0]:.3f}; {chosen}",
        )
    for ahead, median in zip(AHEAD, np.median(table, axis=0), strict=True):
        yield Row(f"The median ratio, {ahead} step(s) ahead", median, high=1)
