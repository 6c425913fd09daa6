"""How often each package finds exactly the true terms of a drift, in a cubic library."""

import time
import warnings

import numpy as np
import sympy as sp
from accuracy import RIPPLE, STEP, VAN_DER_POL, uniform, well, x, y
from peers import force_inference_support, sindy_supports

import sdelang as sl
from sdelang import dt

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
    "Van der Pol": (VAN_DER_POL, lambda seed: uniform(2, (500, 2), seed), 1, 10, 9),
    "Lorenz": (LORENZ, lambda seed: uniform(10, (20, 3), seed) + np.array([0, 0, 25]), 5, 10, 9),
    "Brownian motion": (well(1, 0), lambda seed: np.zeros((20, 1)), 5, 20, 18),
}


def support(model):
    return [set(sp.Poly(entry, *model.state).as_dict()) for entry in model.drift]


def main():
    warnings.filterwarnings("ignore", "A rival formula")
    warnings.filterwarnings("ignore", "force Gram condition number")
    contenders = {
        "sdelang": lambda data: [support(sl.learn(data).model)],
        "StochasticForceInference": lambda data: [force_inference_support(data, 3)],
        "pysindy": lambda data: sindy_supports(data, 3, THRESHOLDS),
    }
    for title, (model, starts, t_end, seeds, wanted) in SYSTEMS.items():
        sets = [sl.simulate(model, starts(seed), t_end, STEP, seed=seed) for seed in range(seeds)]
        print(f"{title}: exact drift support (target for sdelang {wanted} of {seeds})")
        for name, find in contenders.items():
            hits, times = [], []
            for data in sets:
                start = time.perf_counter()
                hits.append([found == support(model) for found in find(data)])
                times.append(time.perf_counter() - start)
            counts = np.sum(hits, axis=0)
            detail = f"{np.median(times):.2f} s a fit"
            if name == "pysindy":
                default = counts[np.argmin(abs(THRESHOLDS - 0.1))]
                detail = f"at its best threshold; {default} near its default of 0.1"
            print(f"    {name}: {counts.max()} of {seeds}, {detail}", flush=True)


if __name__ == "__main__":
    main()
