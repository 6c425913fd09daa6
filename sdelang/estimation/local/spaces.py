"""The bases of a model's unknown functions, from the values that their arguments take in a window."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sdelang.errors import DataError, ModelError, UnsupportedError
from sdelang.estimation.increments.subsample import spread_over
from sdelang.estimation.local.drift import camera_variance
from sdelang.estimation.local.tables import Known, Points
from sdelang.estimation.local.window import Window
from sdelang.language.calls import Call, calls_in
from sdelang.language.fitted import Expansion
from sdelang.language.spaces.basis import Arguments
from sdelang.language.spaces.elementary import Elementary
from sdelang.language.spde import SPDE

_VALUES, _SAMPLE = 1 << 18, 4096


def argument_values(window: Window, node: Call, known: Known) -> np.ndarray:
    """Return a call's arguments as (points, arguments), on frames from all over the window."""
    every = math.ceil(window.values[0].size / _VALUES)
    values, gaps = Points(window, slice(None, None, every), known).arguments(node)
    if not len(values := values[np.isfinite(gaps).ravel()]):
        raise DataError(f"The arguments of {node.source.name} are not finite in these frames.")
    return values


def starting_values(
    model: SPDE, window: Window, initial: Mapping[Any, float] | None, level: int
) -> dict[Any, Any]:
    """Return 1 or the user's value for each parameter, and for each unknown the function 1 at this resolution."""
    given = {getattr(key, "name", key): float(value) for key, value in (initial or {}).items()}
    if strange := given.keys() - {p.name for p in model.parameters}:
        raise ModelError(
            f"initial names {min(strange)}, which is not among the parameters {list(model.parameters)}."
        )
    known: dict[Any, Any] = {p: given.get(p.name, 1.0) for p in model.parameters}
    known |= {camera_variance(field): 0.0 for field in window.fields}
    lengths = {axis.symbol: axis.high - axis.low for axis in window.fields[0].axes}
    for node in calls_in(*model._written.expressions):
        if (unknown := node.source) in model.unknowns and unknown not in known:
            if isinstance(unknown.space, Elementary):
                raise UnsupportedError(
                    f"A fit of frames is not supported for Elementary(). Use BSpline() for {unknown.name}."
                )
            values = argument_values(window, node, known)
            ends = np.array([values.min(axis=0), values.max(axis=0)])
            arguments = Arguments(
                unknown.name,
                values[spread_over(len(values), min(len(values), _SAMPLE))],
                ends.copy,
                min(level, unknown.space.levels - 1),
                tuple(map(lengths.get, node.args)),
            )
            basis = unknown.space.bind(arguments)
            known[unknown] = Expansion(unknown.name, basis, tuple(basis.one.tolist()), ())
    return known
