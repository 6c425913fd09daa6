"""Fitting a plan: its data on its scale, its model, and the result in the data's units."""

from dataclasses import replace

import numpy as np

from sdelang.data.columns import match_columns, symbol_names
from sdelang.data.labels import default_names
from sdelang.data.trajectories import Trajectories
from sdelang.estimation.automatic.candidates import FITTED, Plan, model_of
from sdelang.estimation.combinations import Options
from sdelang.estimation.estimator import Data
from sdelang.estimation.fit import digest_of, fit_quietly
from sdelang.estimation.notes import Note
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.scales import to_scale, with_scale
from sdelang.language.spaces.elementary import Elementary
from sdelang.language.spaces.polynomial import Polynomial


def options_for(plan: Plan, options: Options) -> Options:
    """Return the options with the plan's own. A particle filter is far too dear to select terms with."""
    options = replace(replace(options, sparse=options.sparse and not plan.is_sampled), **dict(plan.options))
    return replace(options, robust=options.robust or plan.heavy_tails)


def fit_plan(plan: Plan, data: Data, options: Options) -> Fit:
    """Return the fit of the plan's model, without raising its warnings."""
    options = options_for(plan, options)
    exact = not (
        plan.hidden
        or plan.volatility
        or plan.errors
        or plan.jumps
        or plan.effects
        or plan.regimes > 1
        or options.noisy
    )
    if (
        isinstance(plan.drift, Elementary)
        and isinstance(plan.diffusion, Polynomial)
        and exact
        and not plan.homogeneous
    ):
        # The same candidates, but chosen from the sums that the search has at hand.
        plan = plan._replace(diffusion=Elementary((), degree=plan.diffusion.degree))
    if plan.transform:
        assert isinstance(data, Trajectories)
        data = data._changed(_names=symbol_names(data.names or default_names(data.dim)))
        every = [*plan.columns, *plan.inputs]
        places = dict(zip(every, match_columns(every, data), strict=True))
        names = [name for name in plan.columns if name not in plan.untransformed]
        columns = [places[name] for name in names]
        inner = fit_quietly(model_of(plan), to_scale(plan.transform, names, columns, data), options)
        result = with_scale(inner, plan.transform, names, data)
        note = (
            f"result.model is the same process in the units of {', '.join(names)}, and so is the likelihood."
        )
        note += " Its jumps have the mean and the variance of these, but are normal." * plan.jumps
        return replace(result, _digest=digest_of(result.model, data))._with_notes(
            [*result._notes, Note(note)]
        )
    return fit_quietly(model_of(plan), data, options)


def with_measurement_covariance(result: Fit, plan: Plan) -> Fit:
    """Return a fit whose only addition is measurement noise with that noise where noisy=True would put it."""
    if plan.errors != FITTED or plan.hidden or plan.volatility or plan.transform:
        return result
    names = [plan.unused("r")] * len(plan.columns) if plan.homogeneous else plan.each("r")
    return replace(result, measurement_covariance=np.diag([result[name].value ** 2 for name in names]))
