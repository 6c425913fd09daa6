"""Code that users can take away."""

from typing import Any

import numpy as np

from sdelang.codegen.fields.dynamics import dynamics_of
from sdelang.codegen.particles.geometry import Geometry
from sdelang.codegen.standalone import numba_dialect, numpy_dialect, torch_dialect
from sdelang.codegen.standalone.fields import field_source
from sdelang.codegen.standalone.module import Exported, module_source
from sdelang.codegen.standalone.stepwise import Stepwise
from sdelang.derive.model.discontinuities import switches_with_time
from sdelang.derive.model.exposures import exposures_in
from sdelang.derive.model.values import values_of
from sdelang.errors import ModelError
from sdelang.language.model import Model, require_complete, require_model
from sdelang.report.fitting_source import fitting_source
from sdelang.simulation.declared_start import start_kernel
from sdelang.simulation.fields import default_method
from sdelang.simulation.individuals import in_draws, with_constant_states
from sdelang.simulation.kernels import drift_and_diffusion_kernels, exported_step, first_regime_kernel
from sdelang.simulation.measuring import observation_kernels
from sdelang.terminal import in_ascii

_DIALECTS: dict[str, Any] = {"numba": numba_dialect, "numpy": numpy_dialect, "torch": torch_dialect}


def export(model: Model, backend: str = "numba", *, kernel: str = "simulate") -> str:
    """Write a model as Python source that runs without sdelang or sympy.

    Parameters
    ----------
    model : Model
        With no unknowns left, unless `kernel` is "fit".
    backend : {"numba", "numpy", "torch"}
        The library that the source uses.
    kernel : {"simulate", "fit"}
        With "fit", the source is what `fit` generates for this model. That is for reading, and does not
        run on its own.

    Returns
    -------
    str
        A module with `drift`, `diffusion` and `simulate`; and with `observed`, if the model has observations.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> exec(sl.export(model, "numpy"), module := {})
    >>> module["drift"]([3.0])
    array([-3.])
    """
    require_model(model, "export")
    if backend not in _DIALECTS or kernel not in ("simulate", "fit"):
        raise ModelError(
            f'backend must be one of {list(_DIALECTS)}, and kernel "simulate" or "fit"; got {backend!r} and {kernel!r}.'
        )
    if kernel == "fit" and model._template.modes is not None:
        raise ModelError(
            "An SPDE is fitted by products of matrices, not by one kernel. See sl.galerkin and sl.loss."
        )
    if kernel == "fit":
        return in_ascii(fitting_source(model, vectorised=backend == "numba"))
    require_complete(model, 'export, unless kernel="fit",', drawn=True)
    declared, (started, draws) = model, in_draws(model)
    model = with_constant_states(started, draws)
    values = values_of(model)
    exported = Exported(
        constants=values.constants.tolist(),
        parameters=[parameter.name for parameter in values.anonymised.parameters],
        table=values.table.tolist(),
        states=[x.name for x in model._state],
        noises=[noise.name for noise in model.noises],
        limits=model._template.limits.tolist(),
        equations=declared._display().text(),
        switches=switches_with_time(model._template),
        box=Geometry.of(model._template).box.T.tolist() if model._template.neighbourhood else None,
    )
    if model._template.modes is not None:
        return field_source(
            exported, dynamics_of(model, (0.0, 0.0)), default_method(model), _DIALECTS[backend]
        )
    equations, stepwise = model._template, None
    if (
        equations.observed
        or equations.inputs
        or equations.jumps
        or equations.walls
        or equations.starts
        or draws
    ):
        if any(own.steps > 1 for own in exposures_in(values.system.equations).values()):
            raise ModelError("export is not supported for an exposure of several steps. Average single ones.")
        shares = [float(own.share) for own in exposures_in(values.system.equations).values()]
        kernels = observation_kernels(values.system, values.shapes)
        step = exported_step(values.system, values.shapes)
        absorbing = np.where(equations.at_walls("absorb"), equations.limits, np.nan).tolist()
        stepwise = Stepwise(
            step,
            absorbing,
            *kernels,
            shares,
            len(equations.errors),
            equations.inputs,
            equations.observed,
            [x in equations.impulses for x in equations.state],
            len(draws),
            start_kernel(model, len(draws)),
            declared._template.start_time,
            first_regime_kernel(values.system, values.shapes) if equations.regimes else None,
        )
    return module_source(
        exported, *drift_and_diffusion_kernels(values.system, values.shapes), _DIALECTS[backend], stepwise
    )
