"""The kinds of record that a file may hold. Tags and field names are part of the format, and must not change."""

from typing import Any

import sympy as sp
from sympy.codegen import cfunctions
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.functions.special.hyper import TupleArg

from sdelang.estimation.diagnostics.record import Diagnostics
from sdelang.estimation.result.estimates import (
    CovarianceEstimate,
    FunctionEstimate,
    Histogram,
    ParameterEstimate,
    PerPathEstimate,
)
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.result.origin import Origin, Scale
from sdelang.language import field_noise, fields, laws, pairs
from sdelang.language.axes import Axis
from sdelang.language.equations import Equations
from sdelang.language.fitted import Coefficient, Expansion
from sdelang.language.knowledge import Knowledge
from sdelang.language.modes import Modes
from sdelang.language.neighbourhood import Neighbourhood
from sdelang.language.observations import Exposure
from sdelang.language.particles import ParticleSystem
from sdelang.language.regimes import Choice
from sdelang.language.sde import SDE
from sdelang.language.spaces import (
    bspline,
    elementary,
    fourier,
    neural,
    piecewise,
    polynomial,
    space,
    span,
    sums,
    tensor,
)
from sdelang.language.spde import SPDE
from sdelang.language.unknown import Covariance, Entry, Unknown

_CELLS = "intervals degree low high"
_DIAGNOSTICS = (
    "flags advice sample autocorrelation first_free_lag variance_ratio skewness excess_kurtosis outliers "
    "time_scale step_ratio variance_inflation covered gaps"
)
_FIT = (
    "model method loglik increments notes _free _estimates diagnostics coarse measurement_covariance "
    "pair_density _modes _joint stray _strays _tails _tried _why _digest _kinds _remembered "
    "_effects loglik_stderr _sampling _formulas _rivals _scale _story"
)

# For each tag, its class and attributes. In a file these have no leading underscore.
RECORDS: dict[str, tuple[type, str]] = {
    "SDE": (SDE, "_template _values _declared"),
    "ParticleSystem": (ParticleSystem, "_template _values"),
    "SPDE": (SPDE, "_template _values"),
    "Equations": (
        Equations,
        "state drift loading noises correlation bounds neighbourhood modes inputs observed observations errors "
        "jump_increments jumps walls input_kinds starts start_time effects laws regimes edges spectrum",
    ),
    "Knowledge": (Knowledge, "bounds priors"),
    "NormalLaw": (laws.Normal, "mean std"),
    "LogNormalLaw": (laws.LogNormal, "median sigma"),
    "StudentTLaw": (laws.StudentT, "centre scale df"),
    "Neighbourhood": (Neighbourhood, "positions box cutoff"),
    "Modes": (Modes, "axes wanted spectrum"),
    "Axis": (Axis, "symbol low high boundary edges"),
    "Unknown": (Unknown, "name space"),
    "Entry": (Entry, "name space matrix"),
    "Covariance": (Covariance, "name space dim structure"),
    "Polynomial": (polynomial.Polynomial, "degree"),
    "Fourier": (fourier.Fourier, "order period"),
    "BSpline": (bspline.BSpline, "intervals degree domain"),
    "PiecewisePolynomial": (piecewise.PiecewisePolynomial, "intervals degree domain"),
    "Span": (span.Span, "variables expressions"),
    "Elementary": (elementary.Elementary, "functions patterns degree"),
    "Neural": (neural.Neural, "widths epochs learning_rate"),
    "SumSpace": (space.Sum, "summands"),
    "ProductSpace": (space.Product, "factors"),
    "Monomials": (polynomial.Monomials, "degree centres scales"),
    "Waves": (fourier.Waves, "order frequency"),
    "Splines": (bspline.Splines, _CELLS),
    "Bernstein": (piecewise.Bernstein, _CELLS),
    "Listed": (span.Listed, "variables expressions mixing positive"),
    "Network": (neural.Network, "layers centres scales gains kind fingerprint place"),
    "Joined": (sums.Joined, "summands redundant"),
    "Grid": (tensor.Grid, "factors arities"),
    "Expansion": (Expansion, "name basis weights coefficients"),
    "Coefficient": (Coefficient, "value digits"),
    "ParameterEstimate": (ParameterEstimate, "name value stderr _interval"),
    "PerPathEstimate": (PerPathEstimate, "name value stderr mean mean_stderr spread"),
    "FunctionEstimate": (FunctionEstimate, "_expansion _arguments _covariance _stderrs density"),
    "CovarianceEstimate": (CovarianceEstimate, "_matrix _entries"),
    "Histogram": (Histogram, "density edges"),
    "Diagnostics": (Diagnostics, _DIAGNOSTICS),
    "Origin": (Origin, "dates labels marks strays begins longest_step"),
    "Scale": (Scale, "transform names model jacobian"),
    "Fit": (Fit, _FIT),
}

_SYMPY: list[Any] = [getattr(sp.functions, name) for name in sp.functions.__all__]
_SYMPY += [sp.Add, sp.Mul, sp.Pow, sp.And, sp.Or, sp.Not, sp.ITE, sp.Tuple, sp.Mod, ExprCondPair, TupleArg]
_SYMPY += [sp.Eq, sp.Ne, sp.Lt, sp.Le, sp.Gt, sp.Ge, cfunctions.expm1, cfunctions.log1p]
_OWN = [
    pairs.Other,
    pairs.Distance,
    pairs.PairSum,
    pairs.PairMean,
    fields.Laplacian,
    fields.Divergence,
    field_noise.Conserved,
    field_noise.Eigenvalue,
    Exposure,
    Choice,
]

# The operations that an expression may apply. Nothing else is ever looked up by a name from a file.
OPERATIONS: dict[str, Any] = {kind.__name__: kind for kind in (*_SYMPY, *_OWN) if isinstance(kind, type)}
CONSTANTS = {
    str(c): c
    for c in (
        sp.pi,
        sp.E,
        sp.oo,
        -sp.oo,
        sp.nan,
        sp.true,
        sp.false,
        sp.EulerGamma,
        sp.GoldenRatio,
        sp.Catalan,
    )
}
