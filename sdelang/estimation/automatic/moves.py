"""The moves by which `auto` grows a model. Each proposes rival plans where the checks or the data point to it."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sdelang.estimation.automatic import signs
from sdelang.estimation.automatic.candidates import (
    COUNTS,
    EXPOSED,
    FITTED,
    HARMONICS,
    INERTIA,
    KNOWN,
    MEMORY,
    Plan,
)
from sdelang.estimation.automatic.situation import CONSTANT, FEW_COLUMNS, LINEAR, POPULATION, Situation
from sdelang.estimation.diagnostics import thresholds
from sdelang.estimation.diagnostics.data_checks import mismatches
from sdelang.estimation.diagnostics.edges import undeclared_walls
from sdelang.language.spaces.elementary import Elementary
from sdelang.language.spaces.polynomial import Polynomial
from sdelang.simulation.replay import usual_step

# A library may have one term for so many increments. A search for functions needs at least the second number.
_INCREMENTS_FOR_A_TERM, _INCREMENTS_FOR_FUNCTIONS = 10, 150
# A hidden velocity shows its noise only over some ten steps, and each of two regimes needs dozens of such spells.
_INCREMENTS_FOR_SPELLS = 500
_FEW_PATHS = 4  # so few share one calendar
# Hardly anyone would add a hidden state, or a dependence on position, for a gain per point below these. They are what
# a correlation of 0.045 and of 0.2 between successive residuals is worth.
_SLIGHT, _CLEAR = 0.001, 0.02
# The samples of a hidden volatility. One state that is weighed by a smooth density needs few.
_SAMPLES = 128
_HEAVY = 3.0  # the excess kurtosis of Student's t with six degrees of freedom
AKAIKE = 1.0
# A random walk seems to relax towards a fitted parabola. In one run of 100, the chance that the selection allows,
# that pull lies 4.37 of its errors from zero, by the table of Dickey and Fuller.
_UNIT_ROOT = 4.37**2 / 2
# Without the parabola it is 3.43, and the pull has two numbers: its strength and its centre.
_PULL = 3.43**2 / 4


class Move(NamedTuple):
    propose: Callable[[Situation], Iterator[Plan]]
    # The gain per point that it must bring. If that is −∞, the checks decide, and not the likelihood.
    least: float = 0.0
    margin: float = thresholds.CLASS_MARGIN
    ends_the_drift: bool = False
    price: float | None = None  # of a number, in log-likelihood, if it is not BIC's


def _walls(s: Situation) -> Iterator[Plan]:
    if (
        s.is_exact
        and not s.plan.transform
        and ("wrapped" in s.flags or s.flags & {"walls", "memory"} == {"walls"})
    ):
        findings = (*mismatches(s.trial.innovations), *undeclared_walls(s.trial.innovations))
        walls = [finding.wall for finding in findings if finding.wall and finding.flag in s.flags]
        ended = s.data._has_gaps or np.ptp(s.data._lengths) > 0
        walls = [wall for wall in walls if ended or wall[2] != "absorb"]
        bounds, kinds = dict(s.plan.bounds), dict(s.plan.walls) if isinstance(s.plan.walls, tuple) else {}
        for name, ends, kind in walls:
            old = bounds.get(name, (None, None))
            bounds[name] = tuple(b if a is None else a for a, b in zip(old, ends, strict=True))
            kinds[name] = kind
        if walls:
            plan = s.plan._replace(bounds=tuple(bounds.items()), walls=tuple(kinds.items()))
            yield plan.with_waves(s.open_drift, s.open_noise and plan.diffusion != CONSTANT)


def _periodic(s: Situation) -> Iterator[Plan]:
    yield from _walls(s) if "wrapped" in s.flags else ()


def _strays(s: Situation) -> Iterator[Plan]:
    if "strays" in s.flags:
        yield s.plan.with_options(robust=True)


def _homogeneous(s: Situation) -> Iterator[Plan]:
    if s.is_tracks and s.open_drift and s.plan.structure is None:
        yield s.plan._replace(homogeneous=True)


def _polynomials(s: Situation) -> Iterator[Plan]:
    plan = s.plan
    arity = len(plan.columns) * (1 + (plan.hidden == INERTIA)) + len(plan.inputs)
    if plan.volatility or plan.errors == COUNTS or plan.regimes > 1 or plan.effects or plan.is_periodic:
        return
    # In several columns a curved filter is dear, so it waits for the checks to ask.
    dear = not s.is_exact and len(plan.columns) > 1
    if s.is_wandering or (dear and ("drift" not in s.flags or (plan.hidden and not plan.homogeneous))):
        return
    affordable = (
        Polynomial(d)
        for d in (3, 2)
        if Polynomial(d).size(arity) * _INCREMENTS_FOR_A_TERM <= s.trial.fit.increments
    )
    if (richer := next(affordable, None)) is None or (plan.homogeneous and not plan.hidden):
        return
    # Powers of a state that follows a trend are one more trend.
    drift = (
        richer
        if s.open_drift
        and plan.drift == LINEAR
        and s.is_resolved
        and (plan.trend is None or "drift" in s.flags)
        else plan.drift
    )
    # A coloured noise keeps a constant Σ, and the filter tries one that varies only if the checks ask.
    varies = (
        s.open_noise
        and plan.hidden != MEMORY
        and ((s.is_exact and drift != plan.drift) or not s.open_drift or "noise" in s.flags)
    )
    selected = plan._replace(
        options=tuple(pair for pair in plan.options if pair[0] != "sparse" or not plan.homogeneous)
    )
    # Far outliers would decide a polynomial in the filter.
    heavy = (
        bool(plan.hidden)
        and len(plan.columns) == 1
        and drift != LINEAR
        and s.trial.fit.diagnostics.excess_kurtosis > _HEAVY
    )
    yield selected._replace(
        heavy_tails=heavy, drift=drift, diffusion=s.asked.diffusion if varies else plan.diffusion
    )


def _noise_alone(s: Situation) -> Iterator[Plan]:
    """Offer a Σ that varies beside the present drift, for where the whole library failed or blew up."""
    if (
        s.open_noise
        and s.is_exact
        and s.plan.diffusion == CONSTANT
        and "noise" in s.flags
        and not s.plan.homogeneous
    ):
        yield s.plan._replace(diffusion=s.asked.diffusion)


def _transform(s: Situation) -> Iterator[Plan]:
    if not s.plan.volatility and not s.plan.jumps:
        lean = s.plan._replace(diffusion=CONSTANT) if s.open_noise else s.plan
        lean = lean._replace(drift=LINEAR) if s.open_drift else lean
        yield from (lean.on_scale(*scale) for scale in s.transforms)


def _has_calendar(s: Situation) -> bool:
    """Return whether the paths share a time. Many that each start at zero only share their transients."""
    dated = len(s.data) <= _FEW_PATHS or s.data._clock.epoch is not None
    moving = s.plan.homogeneous or (s.is_tracks and s.awaits_a_hidden_state)
    return s.is_small and not moving and (dated or (s.searched and "time" in s.flags))


def _trend(s: Situation) -> Iterator[Plan]:
    if _has_calendar(s) and s.plan.trend is None and signs.has_trend(s.trial.innovations):
        yield s.plan._replace(trend=signs.origin_of_trend(s.data))


def _seasons(s: Situation) -> Iterator[Plan]:
    if _has_calendar(s) and not s.plan.period and (period := signs.period_of(s.trial.innovations, s.data)):
        yield s.plan.with_season(period, min(HARMONICS, signs.resolved_harmonics(period, s.data)))


def _overtones(s: Situation) -> Iterator[Plan]:
    """Offer a sharper shape of the season, whose misfit would otherwise pass for a noise with a memory."""
    if (period := s.plan.period) and s.is_small and not s.plan.is_sampled:
        highest = signs.highest_harmonic(s.trial.innovations, period, s.data)
        if highest > s.plan.harmonics:
            yield s.plan.with_season(period, highest)


def _functions(s: Situation) -> Iterator[Plan]:
    # A state that runs through a periodic drift would have passed for a season.
    own = s.plan.period in (s.asked.period, *signs.calendar_periods(s.data))
    plan, enough = (
        s.plan if own else s.plan.with_season(None),
        s.trial.fit.increments >= _INCREMENTS_FOR_FUNCTIONS,
    )
    fits = s.is_exact and not plan.is_periodic and not plan.homogeneous and plan.trend is None
    if (
        s.open_drift
        and enough
        and s.is_resolved
        and fits
        and len(plan.columns) + len(plan.inputs) <= FEW_COLUMNS + 1
        and not s.awaits_a_hidden_state
    ):
        yield plan._replace(drift=Elementary())


def _weak_drift(s: Situation) -> Iterator[Plan]:
    """Offer a drift that is too weak for the selection, where a random walk does not move like the data."""
    plan = s.plan
    # Beside errors of a fitted size, a weak drift would only trade against those.
    bare = plan.errors in ("", KNOWN) and plan.regimes == 1 and not plan.hidden
    wanted = bare and bool(s.flags & {"few", "spread"})
    # The random walk of a root runs into zero, so it is no model to keep against any doubt.
    wanted |= plan.transform == "sqrt" and s.doubted
    if wanted and _is_free_walk(s):
        lean = plan._replace(diffusion=CONSTANT) if s.open_noise else plan
        # A hidden velocity cannot do without its friction.
        spaces = (LINEAR,) if plan.hidden else (LINEAR, CONSTANT)
        yield from (lean._replace(drift=space).with_options(sparse=False) for space in spaces)


def _pull(s: Situation) -> Iterator[Plan]:
    """Offer back a restoring force that a filter's selection has dropped, where the runs wander off without it."""
    if s.doubted and not s.is_exact and s.plan.regimes == 1 and _is_free_walk(s):
        yield s.lean(linear=True).with_options(sparse=False)


def _is_free_walk(s: Situation) -> bool:
    plan = s.plan
    simple = len(plan.columns) == 1 and plan.trend is None and not (plan.bounds or plan.volatility)
    return simple and s.open_drift and not s.trial.depends_on_state


def _unit_root(s: Situation) -> Iterator[Plan]:
    """Offer a random walk about the trend, in place of a pull towards it."""
    single = len(s.plan.columns) == 1 and not (s.plan.hidden or s.plan.inputs)
    if single and s.open_drift and s.plan.trend is not None and s.trial.depends_on_state and not s.is_curved:
        yield s.plan._replace(drift=CONSTANT).with_options(sparse=True)


def _counts(s: Situation) -> Iterator[Plan]:
    if s.data.dim == 1 and not s.plan.bounds and signs.are_small_counts(s.data):
        yield s.lean(linear=True).on_scale(None)._replace(hidden="", errors=COUNTS)


def _wave_of_counts(s: Situation) -> Iterator[Plan]:
    """Offer a trend again. One rise and fall of counts is a rate of growth that changes with time."""
    if s.plan.errors == COUNTS and s.plan.trend is None and s.doubted and _has_calendar(s):
        yield s.plan._replace(
            drift=CONSTANT if s.open_drift else s.plan.drift, trend=signs.origin_of_trend(s.data)
        )


def _hidden_states(s: Situation) -> Iterator[Plan]:
    if not s.is_small or s.plan.hidden or s.plan.errors == COUNTS:
        return
    # A drift that seems to act within a few steps may have taken up the correlation of measurement noise.
    hasty = s.trial.fit.diagnostics.step_ratio > thresholds.GROSS_STEP / 2
    if hasty and s.is_exact and len(s.plan.columns) == 1 and "noisy" not in s.flags:
        yield s.lean()._replace(errors=FITTED)
    if s.plan.period not in (s.asked.period, None, *signs.calendar_periods(s.data)):
        # A cycle of the system's own would have passed for a season.
        yield s.lean().with_season(None)._replace(hidden=INERTIA, errors=s.plan.errors or FITTED)
    if not s.flags & {"noisy", "blur", "memory"}:
        return
    if isinstance(s.plan.drift, Elementary) and "memory" not in s.flags and s.can_be_corrected():
        # The corrections keep the formula, and cost far less than a search through the filter.
        return
    lean = s.lean()
    errors = lean.errors or FITTED
    if "noisy" in s.flags and not lean.errors:
        # Any memory has its turn next. Beside a trend, a selection could keep a growth that merely imitates it.
        yield lean._replace(errors=FITTED).with_options(**{"sparse": False} if lean.trend is not None else {})
        return
    if "blur" in s.flags and not lean.error_columns:
        yield lean._replace(errors=EXPOSED)
    if s.flags & {"memory", "blur"}:
        # A persistent walk has one coefficient, its friction, without which it would speed up for ever.
        yield lean._replace(hidden=INERTIA, errors=errors).with_options(
            **{"sparse": False} if lean.homogeneous else {}
        )
        # With a linear drift, a coloured noise is inertia under other names.
        if lean.drift != LINEAR:
            yield lean._replace(hidden=MEMORY, errors=errors)


def _position(s: Situation) -> Iterator[Plan]:
    """Offer the dependence on position back. Many tracks always show some, so there it must mend their behaviour."""
    signs_of_it = (
        {"spread"} if len(s.data) >= POPULATION and not s.is_exact else {"drift", "memory", "spread"}
    )
    if s.plan.homogeneous and not s.asked.homogeneous and s.flags & signs_of_it:
        yield s.plan._replace(
            homogeneous=False, drift=s.asked.drift if s.is_exact else LINEAR, diffusion=CONSTANT
        )


def _sizes_of_steps(s: Situation) -> Iterator[Plan]:
    """Offer the ways in which steps can differ in size: by jumps, by regime, or by path."""
    plan, single = s.plan, len(s.plan.columns) == 1
    if plan.errors == COUNTS or plan.heavy_tails or not s.is_small:
        return
    clustered, lean = signs.sizes_cluster(s.trial.innovations), s.lean(linear=True)
    # These take a column as exact. With heavy tails that may be the better trade for a hidden state.
    heavy = bool(s.flags & {"outliers", "tails", "skew"}) or ("strays" in s.flags and not s.is_exact)
    bare = s.is_exact or (single and not plan.error_columns and heavy)
    exact = lean._replace(hidden="", errors="")
    if bare and heavy and plan.transform != "sqrt" and (single or not clustered):
        simple = s.is_exact and not isinstance(plan.drift, Elementary)
        yield (plan if simple else exact)._replace(jumps=True)
    # A regime's drift is not selected, since dropping a weak one would leave the other's unbalanced.
    still = s.open_drift and single and not s.trial.depends_on_state
    if clustered and (bare or (plan.homogeneous and not plan.hidden)) and (single or not s.is_curved):
        own = exact if bare else lean
        yield (own._replace(drift=CONSTANT).with_options(sparse=False) if still else own)._replace(regimes=2)
    long = s.trial.fit.increments >= _INCREMENTS_FOR_SPELLS and len(s.data) < POPULATION
    if plan.hidden == INERTIA and (clustered or heavy) and long and s.is_resolved:
        # A brief regime takes the kicks of a velocity, and a lasting one its calm spells.
        yield lean._replace(regimes=2).with_options(sparse=False)
    yield from _individuals(s, "noise") if clustered else ()


def _volatility(s: Situation) -> Iterator[Plan]:
    """Offer a hidden volatility, which is dear, where regimes have paid or nothing has explained the clusters."""
    plan = s.plan
    free = not (plan.jumps or plan.bounds or plan.error_columns or plan.heavy_tails or plan.errors == COUNTS)
    if len(plan.columns) > 1 or len(s.data) >= POPULATION or not free or signs.stands_still(s.data):
        return
    if s.is_exact and (plan.regimes > 1 or signs.sizes_cluster(s.trial.innovations)):
        still = s.open_drift and not s.trial.depends_on_state
        lean = s.lean(linear=True)._replace(regimes=1, volatility=True, homogeneous=still)
        yield lean.with_options(robust=False, samples=_SAMPLES, substep=usual_step(s.data))


def _individuals(s: Situation, *kinds: str) -> Iterator[Plan]:
    """Offer paths that differ in these ways, or in any if the checks say that they differ."""
    plan = s.plan
    kinds = kinds or (("noise", "drift") if "paths" in s.flags else ())
    free = not (
        plan.heavy_tails
        or plan.effects
        or plan.regimes > 1
        or plan.volatility
        or isinstance(plan.drift, Elementary)
    )
    if len(s.data) < POPULATION or not (s.is_small and free):
        return
    if "noise" in kinds:
        # Each number costs a filter another pass for every path's own values.
        lean = plan if s.is_exact else s.lean(linear=True)
        # Errors that the data do not show could not be determined beside the effects.
        sizes = (s.trial.fit[name] for name in (plan.unused("r"), *plan.each("r")) if name in s.trial.fit)
        unseen = plan.hidden and plan.errors == FITTED and all(size.value < 2 * size.stderr for size in sizes)
        yield lean._replace(effects=("noise",), errors="" if unseen else lean.errors)
    if "noise" in kinds and plan.homogeneous and not plan.hidden:
        yield plan._replace(regimes=2, switching=False)
    if "drift" in kinds and not plan.homogeneous and s.is_exact:
        yield (
            s.lean(linear=True)
            .on_scale(plan.transform, plan.untransformed)
            ._replace(effects=("drift",), homogeneous=False)
        )


def _errors(s: Situation) -> Iterator[Plan]:
    """Offer errors of measurement again. Beside paths or spells with little noise, they show only now."""
    if "noisy" in s.flags and s.is_exact and (s.plan.effects or s.plan.regimes > 1):
        yield s.plan._replace(errors=FITTED)


# What mends the data comes first, then the drift, and only then anything hidden. A move that stands twice has a
# second turn, since those between may have uncovered its signs. So the work is bounded by the length of these tables.
# Particles are asked whether they interact between the two tables, once it is known how one of them moves.
MOTION = (
    Move(_periodic, -math.inf),
    Move(_strays, -math.inf),
    Move(_homogeneous, margin=-thresholds.CLASS_MARGIN),
    Move(_trend),
    Move(_seasons),
    Move(_polynomials),
    Move(_noise_alone),
    Move(_transform, _SLIGHT),
    Move(_walls, -math.inf),
    Move(_walls, -math.inf),
    # The choice among the functions has a price of its own, beyond that of their numbers.
    Move(_functions, margin=3 * thresholds.CLASS_MARGIN, ends_the_drift=True),
    Move(_trend),
    Move(_seasons),
    Move(_overtones),
    Move(_hidden_states, _SLIGHT),
    Move(_hidden_states, _SLIGHT),
    Move(_position, _CLEAR),
)
DETAILS = (
    Move(_transform, _SLIGHT),
    Move(_polynomials),
    Move(_weak_drift, margin=0.0, price=AKAIKE),
    Move(_pull, margin=0.0, price=_PULL),
    Move(_unit_root, margin=0.0, price=_UNIT_ROOT),
    Move(_counts),
    Move(_wave_of_counts, margin=0.0),
    Move(_sizes_of_steps, _SLIGHT),
    Move(_volatility, _SLIGHT),
    Move(_individuals, _SLIGHT),
    Move(_errors, _SLIGHT),
    Move(_weak_drift, margin=0.0, price=AKAIKE),
)
