"""Declare stochastic dynamics in sympy, simulate them, and learn their formulas from data.

Start with `SDE`, `simulate` and `fit`, or with `read` and `learn`. The examples in all docstrings assume:

>>> import numpy as np
>>> import sympy as sp
>>> import sdelang as sl
"""

# Python refuses to import these once the main script has ended, and a thread may call us only then.
import concurrent.futures.process
import concurrent.futures.thread  # noqa: F401
import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sdelang.analysis.bootstrap import Bootstrap as Bootstrap, bootstrap as bootstrap
    from sdelang.analysis.compare import compare as compare
    from sdelang.analysis.entropy import entropy_production as entropy_production
    from sdelang.analysis.forecast import Forecast as Forecast, forecast as forecast
    from sdelang.analysis.passage import Passage as Passage, passage_time as passage_time
    from sdelang.analysis.profile import Profile as Profile, profile as profile
    from sdelang.analysis.stationary import Stationary as Stationary, stationary as stationary
    from sdelang.data.frames import Frames as Frames
    from sdelang.data.movies.read import read_frames as read_frames
    from sdelang.data.read import read as read
    from sdelang.data.scan import Scan as Scan, scan as scan
    from sdelang.data.trajectories import Trajectories as Trajectories
    from sdelang.derive.densities.display import Loss as Loss, loss as loss
    from sdelang.derive.fields.grids import project as project, reconstruct as reconstruct
    from sdelang.errors import (
        DataError as DataError,
        FitError as FitError,
        ModelError as ModelError,
        SdelangError as SdelangError,
        SdelangWarning as SdelangWarning,
        SimulationError as SimulationError,
    )
    from sdelang.estimation.diagnostics.record import Diagnostics as Diagnostics
    from sdelang.estimation.distill import distill as distill
    from sdelang.estimation.fit import fit as fit
    from sdelang.estimation.jump_probability import jump_probability as jump_probability
    from sdelang.estimation.learn import learn as learn
    from sdelang.estimation.resimulate import resimulate as resimulate
    from sdelang.estimation.result.estimates import (
        CovarianceEstimate as CovarianceEstimate,
        FunctionEstimate as FunctionEstimate,
        Histogram as Histogram,
        ParameterEstimate as ParameterEstimate,
        PerPathEstimate as PerPathEstimate,
    )
    from sdelang.estimation.result.fit import Fit as Fit
    from sdelang.estimation.smooth import Smoothed as Smoothed, smooth as smooth
    from sdelang.language import laws as laws
    from sdelang.language.field_noise import conserved as conserved
    from sdelang.language.fields import Field as Field, laplacian as laplacian
    from sdelang.language.jumps import jumps as jumps
    from sdelang.language.model import Model as Model
    from sdelang.language.observations import exposure as exposure, normal as normal
    from sdelang.language.pairs import (
        distance as distance,
        other as other,
        pair_mean as pair_mean,
        pair_sum as pair_sum,
    )
    from sdelang.language.particles import ParticleSystem as ParticleSystem
    from sdelang.language.regimes import regime as regime
    from sdelang.language.sde import SDE as SDE
    from sdelang.language.spaces.bspline import BSpline as BSpline
    from sdelang.language.spaces.elementary import Elementary as Elementary
    from sdelang.language.spaces.fourier import Fourier as Fourier
    from sdelang.language.spaces.neural import Neural as Neural
    from sdelang.language.spaces.piecewise import PiecewisePolynomial as PiecewisePolynomial
    from sdelang.language.spaces.polynomial import Polynomial as Polynomial
    from sdelang.language.spaces.space import Space as Space
    from sdelang.language.spaces.span import Span as Span
    from sdelang.language.spde import SPDE as SPDE
    from sdelang.language.symbols import dt as dt, t as t, wiener as wiener
    from sdelang.language.unknown import Covariance as Covariance, Unknown as Unknown
    from sdelang.report import metrics as metrics, plot as plot
    from sdelang.report.checking import Resimulation as Resimulation
    from sdelang.report.export import export as export
    from sdelang.report.galerkin import Galerkin as Galerkin, galerkin as galerkin
    from sdelang.report.saving.files import load as load, save as save
    from sdelang.simulation.evaluate import Evaluation as Evaluation, evaluate as evaluate
    from sdelang.simulation.simulate import simulate as simulate
    from sdelang.simulation.to_torch import to_torch as to_torch

__version__ = "0.3.0"

# Each name is imported on first use, so a script pays only for the libraries that it needs.
_MODULES = {
    "analysis.bootstrap": "Bootstrap bootstrap",
    "analysis.compare": "compare",
    "analysis.entropy": "entropy_production",
    "analysis.forecast": "Forecast forecast",
    "analysis.passage": "Passage passage_time",
    "analysis.profile": "Profile profile",
    "analysis.stationary": "Stationary stationary",
    "data.frames": "Frames",
    "data.movies.read": "read_frames",
    "data.read": "read",
    "data.scan": "Scan scan",
    "data.trajectories": "Trajectories",
    "derive.densities.display": "Loss loss",
    "derive.fields.grids": "project reconstruct",
    "errors": "DataError FitError ModelError SdelangError SdelangWarning SimulationError",
    "estimation.diagnostics.record": "Diagnostics",
    "estimation.distill": "distill",
    "estimation.fit": "fit",
    "estimation.jump_probability": "jump_probability",
    "estimation.learn": "learn",
    "estimation.resimulate": "resimulate",
    "estimation.result.estimates": "CovarianceEstimate FunctionEstimate Histogram ParameterEstimate PerPathEstimate",
    "estimation.result.fit": "Fit",
    "estimation.smooth": "Smoothed smooth",
    "language.field_noise": "conserved",
    "language.fields": "Field laplacian",
    "language.jumps": "jumps",
    "language.laws": "laws",
    "language.model": "Model",
    "language.regimes": "regime",
    "language.sde": "SDE",
    "language.observations": "exposure normal",
    "language.pairs": "distance other pair_mean pair_sum",
    "language.particles": "ParticleSystem",
    "language.spaces.bspline": "BSpline",
    "language.spaces.elementary": "Elementary",
    "language.spaces.fourier": "Fourier",
    "language.spaces.neural": "Neural",
    "language.spaces.piecewise": "PiecewisePolynomial",
    "language.spaces.polynomial": "Polynomial",
    "language.spaces.space": "Space",
    "language.spaces.span": "Span",
    "language.spde": "SPDE",
    "language.symbols": "dt t wiener",
    "language.unknown": "Covariance Unknown",
    "report.checking": "Resimulation",
    "report.export": "export",
    "report.galerkin": "Galerkin galerkin",
    "report.metrics": "metrics",
    "report.plot": "plot",
    "report.saving.files": "load save",
    "simulation.evaluate": "Evaluation evaluate",
    "simulation.simulate": "simulate",
    "simulation.to_torch": "to_torch",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

# `plot` is left out, so that a star import works without matplotlib.
__all__ = sorted(_HOMES.keys() - {"plot"})


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sdelang' has no attribute {name!r}")
    module = importlib.import_module(f"sdelang.{_HOMES[name]}")
    globals()[name] = getattr(module, name, module)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*__all__, "plot"])
