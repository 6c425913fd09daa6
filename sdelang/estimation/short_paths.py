"""Many short paths: a filter that knows nothing of their starts is biased, so the law of those is estimated too."""

from dataclasses import replace

import sympy as sp

from sdelang.data.trajectories import Trajectories
from sdelang.estimation.combinations import KALMAN, PER_PATH, SAMPLED, Method
from sdelang.estimation.diagnostics import thresholds
from sdelang.estimation.notes import Note
from sdelang.language.model import Model
from sdelang.language.starts import NORMAL, Start


def with_law_of_starts(model: Model, data: object, method: Method) -> tuple[Model, list[Note]]:
    """Return the model in which each start that would bias the fit has a normal law, and a note of that."""
    equations = model._template
    if not (method.route in (KALMAN, SAMPLED) and equations.observed and isinstance(data, Trajectories)):
        return model, []
    if PER_PATH in method.features or len(data) < thresholds.SHORT_PATHS * data._lengths.mean():
        return model, []
    estimated = [f for f in equations.drift if f.has(*model.parameters)]
    rows, started = list(equations.starts or [()] * len(model.state)), []
    for k, x in enumerate(model.state):
        if not rows[k] and x not in equations.observations and any(f.has(x) for f in estimated):
            mean, std = (sp.Symbol(f"{name} of {x}(0)") for name in ("mean", "std"))
            # An effect that drives a state has also moved it before the data begin.
            for effect in (
                effect for effect in equations.random_effects if equations.drift[k].has(effect.symbol)
            ):
                mean += sp.Symbol(f"slope of {x}(0) by {effect.symbol}") * (effect.symbol - effect.centre)
            rows[k] = tuple(Start(NORMAL, mean, std))
            started.append(x.name)
    if not started:
        return model, []
    return model._with_equations(replace(equations, starts=tuple(rows))), [
        Note(
            f"The paths are many and short, so the law of where {', '.join(started)} starts was fitted too. See start=."
        )
    ]
