"""How often each package finds exactly the true terms of a drift, in a cubic library."""

import time
import warnings

import numpy as np
import sympy as sp

import sdelang as sl
from cases import RIPPLE, STEP, gallery, uniform, well, x, y
from comparisons.peers import force_inference_support, sindy_supports
from comparisons.timing import ratios
from sdelang import dt
from table import Row

# pysindy is scored at whichever of these does best, a choice that needs the truth.
THRESHOLDS = np.geomspace(0.003, 3, 19)
z, dW = sp.Symbol("z"), sl.wiener("W1 W2 W3")
LORENZ = sl.SDE(
    {
        state: drift * dt + sp.sqrt(1 + 0.04 * state**2) * noise
        for state, drift, noise in zip(
            (x, y, z), (10 * (y - x), x * (28 - z) - y, x * y - 8 * z / 3), dW, strict=True
        )
    }
)
# model, starting points for a seed, length, seeds, successes wanted
SYSTEMS = {
    "Double well": (well(RIPPLE), lambda seed: uniform(1.5, (100, 1), seed), 10, 10, 9),
    "Van der Pol": (gallery("van_der_pol").model, lambda seed: uniform(2, (500, 2), seed), 1, 10, 9),
    "Lorenz": (LORENZ, lambda seed: uniform(10, (20, 3), seed) + np.array([0, 0, 25]), 5, 10, 9),
    "Brownian motion": (well(1, 0), lambda seed: np.zeros((20, 1)), 5, 20, 18),
}


def support(model):
    return [set(sp.Poly(entry, *model.state).as_dict()) for entry in model.drift]


def rows():
    warnings.filterwarnings("ignore", "force Gram condition number")
    contenders = {
        "sdelang": lambda data: [support(sl.learn(data).model)],
        "StochasticForceInference": lambda data: [force_inference_support(data, 3)],
        "pysindy": lambda data: sindy_supports(data, 3, THRESHOLDS),
    }
    for title, (model, starts, t_end, seeds, wanted) in SYSTEMS.items():
        sets = [sl.simulate(model, starts(seed), t_end, STEP, seed=seed) for seed in range(seeds)]
        counts, seconds = {}, {}
        for name, find in contenders.items():
            hits, times = [], []
            for data in sets:
                start = time.perf_counter()
                hits.append([found == support(model) for found in find(data)])
                times.append(time.perf_counter() - start)
            counts[name], seconds[name] = np.sum(hits, axis=0).max(), np.median(times)
        beside = f"StochasticForceInference {counts['StochasticForceInference']}, pysindy {counts['pysindy']}"
        yield Row(
            f"{title}: runs of {seeds} with exactly the true drift terms",
            counts["sdelang"],
            wanted,
            beside=beside,
        )
        del seconds["pysindy"]
        yield from ratios(f"{title}: a fit with selection", seconds, {})
