"""Declare stochastic dynamics in sympy, simulate them, and learn their formulas from data."""

import importlib
from typing import TYPE_CHECKING, Any

from sdelang.errors import (
    DataError,
    FitError,
    ModelError,
    SdelangError,
    SdelangWarning,
    SimulationError,
)

if TYPE_CHECKING:
    from sdelang.data.read import read
    from sdelang.data.trajectories import Trajectories
    from sdelang.derive.loss import loss
    from sdelang.estimation.fit import fit
    from sdelang.estimation.learn import learn
    from sdelang.language.model import SDE
    from sdelang.language.spaces.polynomial import Polynomial
    from sdelang.language.spaces.span import Span
    from sdelang.language.symbols import dt, t, wiener
    from sdelang.language.unknown import Covariance, Unknown
    from sdelang.report import metrics
    from sdelang.simulation.evaluate import evaluate
    from sdelang.simulation.simulate import simulate

__version__ = "0.1.0"

# Each name is imported on first use, so a script pays only for the libraries that it needs.
_HOMES = {
    "Covariance": "language.unknown",
    "Polynomial": "language.spaces.polynomial",
    "SDE": "language.model",
    "Span": "language.spaces.span",
    "Trajectories": "data.trajectories",
    "Unknown": "language.unknown",
    "dt": "language.symbols",
    "evaluate": "simulation.evaluate",
    "fit": "estimation.fit",
    "learn": "estimation.learn",
    "loss": "derive.loss",
    "metrics": "report.metrics",
    "read": "data.read",
    "simulate": "simulation.simulate",
    "t": "language.symbols",
    "wiener": "language.symbols",
}

__all__ = [
    "SDE", "Covariance", "DataError", "FitError", "ModelError", "Polynomial", "SdelangError",
    "SdelangWarning", "SimulationError", "Span", "Trajectories", "Unknown", "dt", "evaluate", "fit",
    "learn", "loss", "metrics", "read", "simulate", "t", "wiener",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sdelang' has no attribute {name!r}")
    module = importlib.import_module(f"sdelang.{_HOMES[name]}")
    globals()[name] = getattr(module, name, module)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
