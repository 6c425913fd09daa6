"""New data from a fitted model, at the data's own times and with their gaps."""

from collections.abc import Iterator

import numpy as np

from sdelang.codegen.runtime.random import key_from
from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories
from sdelang.estimation.context import in_context
from sdelang.estimation.likelihoods.kalman.declared_starts import from_time
from sdelang.estimation.measured import as_measured, scattered, states_at_an_end
from sdelang.estimation.result.fit import Fit
from sdelang.language.symbols import t
from sdelang.simulation.declared_start import drawn_start
from sdelang.simulation.individuals import in_draws
from sdelang.simulation.like_data import simulate_like

# A substep is about this share of the fastest time scale, with between so many in a step.
_RATIO, _SUBSTEPS = 0.01, (10, 200)


def substeps_of(result: Fit, as_fitted: bool) -> int:
    """Return how many steps a replica takes from one row to the next."""
    if as_fitted and not result._method.is_continuous and not result.model._template.regimes:
        return 1
    return int(np.clip(result.diagnostics.step_ratio / _RATIO, *_SUBSTEPS))


def replicas(
    result: Fit, data: Trajectories, count: int, random: np.random.Generator, as_fitted: bool = False
) -> Iterator[Trajectories]:
    """Yield data sets of the continuous process, with new effects. A path starts as declared, or as the data's did.

    `as_fitted` keeps to the data's rows, and takes Euler's steps of their length where the fit did. Each path then
    draws its effects from what its own data say of them, since how long a track lasts often depends on those.
    """
    context = in_context(result, data, verb := "resimulate" if as_fitted else "bootstrap")
    # A look at the behaviour can start from the measured points, which spares a filter.
    context = context if as_fitted else context._replace(model=as_measured(context.model, result))
    first_times, states, roots = states_at_an_end(context, False, verb)
    model, draws = in_draws(as_measured(result.model, result))
    draws = draws[: len(result.model._template.effects)]
    equations, data, by_path = model._template, context.data, {} if draws else context.by_path
    kinds = list(equations.between_samples.values())
    inputs = dict(
        zip(match_columns(model._columns, data)[len(model._columns) - len(kinds) :], kinds, strict=True)
    )
    # A fit that is conditional on the first points is repeated from those.
    declared = result._method.route.is_filter and len(equations.started) == len(model.state) and not by_path
    if declared:
        data = data if equations.start_time is None else from_time(equations.start_time, inputs, data)
        first_times = data._clock.at(data._starts, data._lengths)
    firsts = np.column_stack([np.nan_to_num(data._rows[data._starts][:, list(inputs)]), first_times])
    # Writing out a model of many states takes seconds, so it is done only for effects.
    effects = result.model._written.random_effects if draws else ()
    spreads = np.array([float(effect.spread) for effect in effects])

    def starts(repeats: int) -> np.ndarray:
        drawn = (
            random.normal(size=(len(draws), repeats * len(data)))
            if draws
            else np.empty((0, repeats * len(data)))
        )
        if as_fitted and context.roots is not None:
            means = np.column_stack(list(context.by_path.values()))
            deviations = means.repeat(repeats, axis=0) + np.einsum(
                "nij,jn->ni", context.roots.repeat(repeats, axis=0), drawn
            )
            drawn = (deviations / np.where(spreads, spreads, 1)).T
        if not declared:
            return np.hstack([scattered(model, states, roots, repeats, random), drawn.T])
        given = zip(
            [*draws, *equations.between_samples, t], [*drawn, *firsts.repeat(repeats, axis=0).T], strict=True
        )
        return np.hstack([drawn_start(model, key_from(random), drawn.shape[1], dict(given)), drawn.T])

    substeps = substeps_of(result, as_fitted)
    return simulate_like(
        model, data, first_times, starts, by_path, substeps, count, random, draws, not as_fitted
    )
