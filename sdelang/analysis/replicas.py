"""New data from a fitted model, at the data's own times and with their gaps."""

from collections.abc import Iterator

import numpy as np

from sdelang.analysis.measured import as_measured, scattered, states_at_an_end
from sdelang.data.trajectories import Trajectories
from sdelang.estimation.context import in_context
from sdelang.estimation.result.fit import Fit
from sdelang.simulation.like_data import simulate_like

# A substep is about this share of the fastest time scale, with between so many in a step.
_RATIO, _SUBSTEPS = 0.01, (10, 200)


def replicas(
    result: Fit, data: Trajectories, count: int, random: np.random.Generator
) -> Iterator[Trajectories]:
    """Yield data sets from the continuous process, in which each path starts where the data's did."""
    context = in_context(result, data, "bootstrap")._replace(model=as_measured(result.model, result))
    model, data, by_path = context
    first_times, states, roots = states_at_an_end(context, False, "bootstrap")
    substeps = int(np.clip(result.diagnostics.step_ratio / _RATIO, *_SUBSTEPS))

    def starts(repeats: int) -> np.ndarray:
        return scattered(model, states, roots, repeats, random)

    return simulate_like(model, data, first_times, starts, by_path, substeps, count, random)
