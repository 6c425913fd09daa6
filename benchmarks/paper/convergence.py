"""How the error falls with more data, and whether the error bars of Theorem 1 hold."""

import numpy as np

import sdelang as sl
from cases import RIPPLE, STEP, f, well, x
from paper.session import draw_drifts, panels
from table import Row

TRUTH, CANDIDATE = well(RIPPLE), well(RIPPLE, f(x))
SIZES = {"T": [(2**n, 1) for n in range(2, 8)], "M": [(1, 2**n) for n in range(2, 9)]}


def slopes(session):
    """Over 20 runs for each size, as in the paper, and over 20 repeats of that, which show its scatter."""
    for name, cases in SIZES.items():
        errors, drifts = np.empty((session.size(20, 1), len(cases), 20)), {}
        for seed, (repeat, case, run) in enumerate(np.ndindex(errors.shape)):
            t_end, paths = cases[case]
            result = sl.fit(
                CANDIDATE, data := sl.simulate(TRUTH, "stationary", t_end, STEP, paths, seed=seed)
            )
            errors[repeat, case, run] = sl.metrics.drift_error(TRUTH, result, data)
            drifts.setdefault(f"{name} = {t_end * paths}", result[f])
        amounts, pooled = np.prod(cases, axis=1), np.median(errors, axis=(0, 2))
        each = np.polyfit(np.log(amounts), np.log(np.median(errors, axis=2)).T, 1)[0]
        title = f"Slope of the error against {name}"
        yield Row(f"{title}, 20 runs", each[0], -0.62, -0.38, "−½")
        if len(each) > 1:
            title += f", 400 runs (sets of 20: {each.min():.2f} to {each.max():.2f})"
            yield Row(title, np.polyfit(np.log(amounts), np.log(pooled), 1)[0], -0.62, -0.38, "−½")

        figure, (left, right) = panels(1, 2)
        draw_drifts(left, drifts, 1.8)
        left.set(ylim=(-5, 5))
        spread = abs(np.quantile(errors, [0.25, 0.75], axis=(0, 2)) - pooled)
        right.errorbar(amounts, pooled, spread, fmt="o", label="median and quartiles")
        right.loglog(amounts, pooled[-1] * (amounts / amounts[-1]) ** -0.5, "k--", label="slope −½")
        right.set(xlabel=name, ylabel="error of the drift")
        right.legend(frameon=False)
        session.save(figure, f"convergence-{name}")


def coverage(session):
    sets = (
        sl.simulate(TRUTH, "stationary", 1, STEP, 256, seed=seed) for seed in range(session.size(400, 40))
    )
    tables = [sl.fit(CANDIDATE, data).table() for data in sets]
    covered = np.mean([abs(t.value - [0, 1, 0, -1]) < 1.96 * t.stderr for t in tables], axis=0)
    for term, share in zip(tables[0].index, covered, strict=True):
        yield Row(f"Theorem 1: 95% intervals that cover `{term}`", 100 * share, 92, 98, "theory", "%")
