"""What the checks add to a large fit."""

from unittest import mock

import numpy as np

import sdelang as sl
from comparisons.timing import median_times
from independent import simulator
from sdelang.estimation import fit as fitting
from table import Row


@simulator
def well(z, t, drift, sizes):
    drift[0], sizes[0] = z[0] - z[0] ** 3, (0.5 + 0.3 * z[0] ** 2) ** 0.5


def rows():
    data = sl.Trajectories(well(np.zeros((500, 1)), 0.002, 10_000, 0, 1), dt=0.002)
    done = sl.learn(data, sparse=False)

    def unchecked():
        with mock.patch.object(
            fitting,
            "_checked",
            lambda _, estimator, estimate, *__: (estimator.summarise(estimate), done.diagnostics),
        ):
            sl.learn(data, sparse=False)

    times = median_times({"checked": lambda: sl.learn(data, sparse=False), "unchecked": unchecked}, 21)
    added = 100 * (times["checked"] / times["unchecked"] - 1)
    beside = f"{times['unchecked'] * 1e3:.0f} ms without"
    yield Row("The checks add to a fit of 5·10⁶ increments", added, high=25, beside=beside, unit="%")
