"""The reference for the phenobarbital doses, by closed-form curves and a dense grid over both effects."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

GRID = np.linspace(-5, 5, 81)


def loglik(table, clearance, volume, of_clearance, of_volume, error):
    total, weights = 0.0, stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])
    for _, child in table.groupby("ID"):
        doses, readings, weight = child[child.AMT > 0], child[child.DV > 0], child.WGT.iloc[0]
        volumes = (weight * volume * np.exp(of_volume * GRID))[:, None]
        rates = (weight * clearance * np.exp(of_clearance * GRID))[:, None, None] / volumes
        ages = readings.TIME.to_numpy()[:, None] - doses.TIME.to_numpy()
        levels = (
            np.sum((ages > 0) * doses.AMT.to_numpy() * np.exp(-rates[..., None] * ages.clip(0)), axis=-1)
            / volumes
        )
        logs = stats.norm.logpdf(readings.DV.to_numpy(), levels, error * levels).sum(axis=-1)
        total += special.logsumexp(logs + weights + weights[:, None])
    return total


if __name__ == "__main__":
    data = pd.read_csv(Path(os.environ["SDELANG_TEST_DATA"], "published", "pheno.dta"), sep=r"\s+")
    best = optimize.minimize(
        lambda logs: -loglik(data, *np.exp(logs)), np.log([0.005, 1, 0.2, 0.2, 0.1]), tol=1e-3
    )
    print(np.exp(best.x), -best.fun)
