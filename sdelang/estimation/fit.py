"""Fitting a model to trajectories."""

from collections.abc import Mapping
from typing import Any

from sdelang.data.trajectories import Trajectories, require_trajectories
from sdelang.errors import ModelError
from sdelang.estimation.methods import METHODS, estimate
from sdelang.estimation.problem import Problem
from sdelang.estimation.reporting import build_fit
from sdelang.estimation.result import Fit
from sdelang.estimation.start import read_initial
from sdelang.language.model import SDE, require_model


def fit(
    model: SDE,
    data: Trajectories,
    *,
    method: str = "likelihood",
    initial: Mapping[Any, float] | None = None,
    sparse: bool = False,
    seed: int | None = None,
) -> Fit:
    """Estimate every parameter and unknown of `model` that has no value.

    method: "likelihood" maximises the Gaussian likelihood of the increments in f and Σ together.
        "two-stage" fits Σ to ΔxΔxᵀ/Δt and then weighs the drift by it. "least-squares" fits the
        drift without weights, and then Σ to the residuals.
    initial: starting values for nonlinear parameters. Seldom needed: they are searched for.
    seed: fixes whatever is random in a fit. Formulas are fitted without randomness.
    """
    require_model(model, "fit")
    require_trajectories(data, "fit")
    if method not in METHODS:
        raise ModelError(f"method must be one of {list(METHODS)}; got {method!r}.")
    problem = Problem(model, data)
    return build_fit(estimate(problem, method, read_initial(problem, initial)), method)
