"""The moves by which `auto` grows a model. Each proposes rival plans where the checks or the data point to it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdelang.data.trajectories import Trajectories
from sdelang.estimation.automatic import signs
from sdelang.estimation.automatic.candidates import COUNTS, EXPOSED, FITTED, INERTIA, MEMORY, VOLATILITY, Plan
from sdelang.estimation.automatic.trials import Trial, is_curved
from sdelang.estimation.behaviour import amounts
from sdelang.estimation.diagnostics import thresholds
from sdelang.estimation.diagnostics.data_checks import mismatches
from sdelang.estimation.diagnostics.edges import undeclared_walls
from sdelang.language.spaces.elementary import Elementary
from sdelang.language.spaces.polynomial import Polynomial
from sdelang.simulation.replay import usual_step

LINEAR, CONSTANT = Polynomial(1), Polynomial(0)
# The filter takes so many columns, and seasons and elementary functions are tried for no more.
FEW_COLUMNS = 3
# A library may have one term for so many increments. A search for functions needs at least the second number.
_INCREMENTS_FOR_A_TERM, _INCREMENTS_FOR_FUNCTIONS = 10, 150
# So few paths share one calendar, and so many make a population.
_FEW_PATHS, _POPULATION = 4, thresholds.FEW_INDIVIDUALS
# Hardly anyone would add a hidden state, or a dependence on position, for a gain per point below these. They are what
# a correlation of 0.045 and of 0.2 between successive residuals is worth.
_SLIGHT, _CLEAR = 0.001, 0.02
# The samples of a hidden volatility. One state that is weighed by a smooth density needs few.
_SAMPLES = 128
_HEAVY = 3.0  # the excess kurtosis of Student's t with six degrees of freedom


@dataclass(frozen=True)
class Situation:
    """What a move may look at."""

    trial: Trial
    flags: set[str]  # those of the trial that are left once its long steps are allowed for
    asked: Plan  # the libraries, as the user gave them or by default
    open_drift: bool  # whether the user left the drift's space to be chosen
    open_noise: bool
    data: Trajectories
    searched: bool  # whether functions of the state have had their turn

    @property
    def plan(self) -> Plan:
        return self.trial.plan

    @property
    def is_small(self) -> bool:
        return len(self.plan.columns) <= FEW_COLUMNS and not self.plan.smooth

    @property
    def is_tracks(self) -> bool:
        return (
            self.is_small
            and not self.plan.inputs
            and signs.may_be_tracks(self.trial.innovations, len(self.data))
        )

    @property
    def is_curved(self) -> bool:
        """Whether the drift that was selected is more than linear."""
        return is_curved(self.trial.fit)

    @property
    def awaits_a_hidden_state(self) -> bool:
        return self.is_small and "memory" in self.flags and signs.memory_is_hidden(self.trial.innovations)

    @property
    def is_wandering(self) -> bool:
        """Whether these are tracks that come and go, with a memory that no function of position explains."""
        ragged = self.data._has_gaps or np.ptp(self.data._lengths) > 0
        return bool(
            self.is_exact
            and self.is_tracks
            and ragged
            and len(self.data) >= _POPULATION
            and self.awaits_a_hidden_state
        )

    @property
    def is_exact(self) -> bool:
        """Whether the columns are the whole state."""
        return not (self.plan.hidden or self.plan.errors)

    @property
    def transforms(self) -> list[str]:
        plan, data = self.plan, self.data
        if (
            plan.transform
            or plan.bounds
            or plan.smooth
            or plan.error_columns
            or plan.errors == COUNTS
            or self.is_tracks
        ):
            return []
        states = data._changed(_rows=data._rows[:, : len(plan.columns)])
        low, high = np.nanmin(states._rows, axis=0), np.nanmax(states._rows, axis=0)
        # Over less than a factor of two, either function is nearly a straight line.
        if not (amounts(states) & (high > 2 * low)).all():
            return []
        return ["log", "sqrt"] if low.min() > 0 else ["sqrt"]

    def lean(self, linear: bool = False) -> Plan:
        """Return the plan from which a dear class starts. Its noise is constant, since a free one is slow to fail."""
        plan, varies = self.plan, bool(self.trial.fit.model.covariance.free_symbols)
        if varies and self.open_noise and self.transforms:
            plan = plan._replace(transform=self.transforms[0])
        if self.open_drift and (
            len(plan.columns) > 1 or linear or not self.is_curved or plan.transform != self.plan.transform
        ):
            plan = plan._replace(drift=LINEAR, homogeneous=self.is_tracks)
        elif self.open_drift and isinstance(plan.drift, Elementary):
            plan = plan._replace(drift=self.asked.drift)
        # The edge of a field of view is no wall that a filter could use.
        plan = (
            plan._replace(bounds=self.asked.bounds, walls=self.asked.walls) if not plan.is_periodic else plan
        )
        return plan._replace(diffusion=CONSTANT if self.open_noise else plan.diffusion, heavy_tails=False)


class Move(NamedTuple):
    propose: Callable[[Situation], Iterator[Plan]]
    least: float = (
        0.0  # the gain per point that it must bring. If it is −∞, the checks decide, and not the likelihood
    )
    margin: float = thresholds.CLASS_MARGIN
    ends_the_drift: bool = False
    lenient: bool = False  # whether a number costs only Akaike's price


def _depends_on_state(trial: Trial) -> bool:
    model = trial.fit._scale.model if trial.fit._scale else trial.fit.model
    return bool(model.drift.has(*model.state))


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
    if (
        plan.hidden == VOLATILITY
        or plan.errors == COUNTS
        or plan.regimes > 1
        or plan.effects
        or plan.is_periodic
    ):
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
        if s.open_drift and plan.drift == LINEAR and (plan.trend is None or "drift" in s.flags)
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
    heavy = bool(plan.hidden) and s.trial.fit.diagnostics.excess_kurtosis > _HEAVY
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
    if s.plan.hidden != VOLATILITY and not s.plan.jumps:
        lean = s.plan._replace(diffusion=CONSTANT) if s.open_noise else s.plan
        lean = lean._replace(drift=LINEAR) if s.open_drift else lean
        yield from (lean._replace(transform=name) for name in s.transforms)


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
        yield s.plan._replace(period=period)


def _functions(s: Situation) -> Iterator[Plan]:
    # A state that runs through a periodic drift would have passed for a season.
    own = s.plan.period in (s.asked.period, *signs.calendar_periods(s.data))
    plan, enough = (
        s.plan if own else s.plan._replace(period=None),
        s.trial.fit.increments >= _INCREMENTS_FOR_FUNCTIONS,
    )
    fits = s.is_exact and not plan.is_periodic and not plan.homogeneous and plan.trend is None
    if (
        s.open_drift
        and enough
        and fits
        and len(plan.columns) + len(plan.inputs) <= FEW_COLUMNS + 1
        and not s.awaits_a_hidden_state
    ):
        yield plan._replace(drift=Elementary())


def _weak_drift(s: Situation) -> Iterator[Plan]:
    """Offer a drift that is too weak for the selection, where a random walk does not move like the data."""
    plan = s.plan
    simple = len(plan.columns) == 1 and not plan.hidden and plan.trend is None and not plan.bounds
    if simple and s.open_drift and s.flags & {"few", "spread"} and not _depends_on_state(s.trial):
        lean = plan._replace(diffusion=CONSTANT) if s.open_noise else plan
        yield from (lean._replace(drift=space).with_options(sparse=False) for space in (LINEAR, CONSTANT))


def _counts(s: Situation) -> Iterator[Plan]:
    if s.data.dim == 1 and not s.plan.bounds and signs.are_small_counts(s.data):
        yield s.lean(linear=True)._replace(transform=None, hidden="", errors=COUNTS)


def _hidden_states(s: Situation) -> Iterator[Plan]:
    if not s.is_small or s.plan.hidden or s.plan.errors == COUNTS:
        return
    # A drift that seems to act within a few steps may have taken up the correlation of measurement noise.
    hasty = "coarse" in s.flags and s.trial.fit.diagnostics.step_ratio > thresholds.GROSS_STEP / 2
    if hasty and s.is_exact and len(s.plan.columns) == 1 and "noisy" not in s.flags:
        yield s.lean()._replace(errors=FITTED)
    if not s.flags & {"noisy", "blur", "memory"}:
        return
    if isinstance(s.plan.drift, Elementary) and "memory" not in s.flags:
        # The corrections keep the formula, and cost far less than a search through the filter.
        return
    lean = s.lean()
    errors = lean.errors or FITTED
    if "noisy" in s.flags and not lean.errors:
        # Whatever memory is left then has its turn next.
        # Beside a trend, the selection could trade the restoring force for a growth that merely imitates it.
        yield lean._replace(errors=FITTED).with_options(**{"sparse": False} if lean.trend is not None else {})
        return
    if "blur" in s.flags and not lean.error_columns:
        yield lean._replace(errors=EXPOSED)
    if s.flags & {"memory", "blur"}:
        # A persistent walk has one coefficient, its friction, without which it would speed up for ever.
        yield lean._replace(hidden=INERTIA, errors=errors).with_options(
            **{"sparse": False} if lean.homogeneous else {}
        )
        if lean.period and not s.asked.period and lean.period not in signs.calendar_periods(s.data):
            # A cycle of the system's own would have passed for a season.
            yield lean._replace(hidden=INERTIA, errors=errors, period=None)
        # With a linear drift, a coloured noise is inertia under other names.
        if lean.drift != LINEAR:
            yield lean._replace(hidden=MEMORY, errors=errors)


def _position(s: Situation) -> Iterator[Plan]:
    if (
        s.plan.homogeneous
        and not s.is_exact
        and s.flags & ({"spread"} if len(s.data) >= _POPULATION else {"drift", "memory", "spread"})
    ):
        yield s.plan._replace(homogeneous=False, drift=LINEAR, diffusion=CONSTANT)


def _sizes_of_steps(s: Situation) -> Iterator[Plan]:
    """Offer the ways in which steps can differ in size: by jumps, by regime, by a hidden volatility, or by path."""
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
    still = s.open_drift and single and not _depends_on_state(s.trial)
    if clustered and (bare or (plan.homogeneous and not plan.hidden)) and (single or not s.is_curved):
        own = exact if bare else lean
        yield (own._replace(drift=CONSTANT).with_options(sparse=False) if still else own)._replace(regimes=2)
    if (
        clustered
        and bare
        and single
        and not plan.bounds
        and len(s.data) < _POPULATION
        and not signs.stands_still(s.data)
    ):
        yield exact._replace(hidden=VOLATILITY, homogeneous=still).with_options(
            robust=False, samples=_SAMPLES, substep=usual_step(s.data)
        )
    yield from _individuals(s, "noise") if clustered else ()


def _individuals(s: Situation, *kinds: str) -> Iterator[Plan]:
    """Offer paths that differ in these ways, or in any if the checks say that they differ."""
    plan = s.plan
    kinds = kinds or (("noise", "drift") if "paths" in s.flags else ())
    free = not (
        plan.heavy_tails
        or plan.effects
        or plan.regimes > 1
        or plan.hidden == VOLATILITY
        or isinstance(plan.drift, Elementary)
    )
    if len(s.data) < _POPULATION or not (s.is_small and free):
        return
    if "noise" in kinds:
        # Each number costs a filter another pass for every path's own values.
        yield (plan if s.is_exact else s.lean(linear=True))._replace(effects=("noise",))
    if "noise" in kinds and plan.homogeneous and not plan.hidden:
        yield plan._replace(regimes=2, switching=False)
    if "drift" in kinds and not plan.homogeneous and s.is_exact:
        yield s.lean(linear=True)._replace(effects=("drift",), transform=plan.transform, homogeneous=False)


# What mends the data comes first, then the drift, and only then anything hidden. A move that stands twice has a
# second turn, since those between may have uncovered its signs. So the work is bounded by the length of this table.
MOVES = (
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
    Move(_hidden_states, _SLIGHT),
    Move(_hidden_states, _SLIGHT),
    Move(_position, _CLEAR),
    Move(_transform, _SLIGHT),
    Move(_polynomials),
    Move(_weak_drift, margin=0.0, lenient=True),
    Move(_counts),
    Move(_sizes_of_steps, _SLIGHT),
    Move(_individuals, _SLIGHT),
)
