"""What a move of `auto` may look at: the best fit so far, its flags, and what kind of data these are."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sdelang.data.trajectories import Trajectories
from sdelang.estimation.automatic import signs
from sdelang.estimation.automatic.candidates import COUNTS, Plan
from sdelang.estimation.automatic.trials import Trial, is_curved
from sdelang.estimation.behaviour import amounts
from sdelang.estimation.diagnostics import thresholds
from sdelang.language.spaces.elementary import Elementary
from sdelang.language.spaces.polynomial import Polynomial

LINEAR, CONSTANT = Polynomial(1), Polynomial(0)
# The filter takes so many columns, and so many paths make a population.
FEW_COLUMNS, POPULATION = 3, thresholds.FEW_INDIVIDUALS


@dataclass(frozen=True)
class Situation:
    trial: Trial
    flags: set[str]  # those of the trial that are left once its long steps are allowed for
    asked: Plan  # the libraries, as the user gave them or by default
    open_drift: bool  # whether the user left the drift's space to be chosen
    open_noise: bool
    data: Trajectories
    searched: bool  # whether functions of the state have had their turn
    doubted: bool  # whether its runs differ from the data, if only by what chance could do
    can_be_corrected: Callable[[], bool]  # for what its flags ask. This takes a fit, so it is asked last.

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
            and not amounts(self.data).any()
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
            and len(self.data) >= POPULATION
            and self.awaits_a_hidden_state
        )

    @property
    def is_resolved(self) -> bool:
        """Whether a step is short enough to show a curve in the drift. A hidden velocity may turn somewhat faster."""
        limit = thresholds.GROSS_STEP * (1.5 if self.plan.hidden else 1)
        return self.is_curved or self.trial.fit.diagnostics.step_ratio < limit

    @property
    def is_exact(self) -> bool:
        """Whether the columns are the whole state."""
        return not (self.plan.hidden or self.plan.volatility or self.plan.errors)

    @property
    def transforms(self) -> list[tuple[str, tuple[str, ...]]]:
        """Those that suit the data, each with the columns that it leaves as they are."""
        plan, data = self.plan, self.data
        if (
            plan.transform
            or plan.bounds
            or plan.smooth
            or plan.error_columns
            or plan.errors == COUNTS
            or plan.homogeneous
        ):
            return []
        states = data._changed(_rows=data._rows[:, : len(plan.columns)])
        low, high = np.nanmin(states._rows, axis=0), np.nanmax(states._rows, axis=0)
        # Over less than a factor of two, either function is nearly a straight line.
        sure = amounts(states, self.is_tracks or not self.is_small) & (high > 2 * low)
        if not sure.any():
            return []
        # Beside one amount, the other positive columns may be amounts too, or need no change.
        scales = (
            (name, tuple(itertools.compress(plan.columns, ~chosen)))
            for chosen in (low >= 0, sure)
            for name in ("log", "sqrt")[int(low[chosen].min() == 0) :]
        )
        return list(dict.fromkeys(scales))

    def lean(self, linear: bool = False) -> Plan:
        """Return the plan from which a dear class starts. Its noise is constant, since a free one is slow to fail."""
        plan, varies = self.plan, bool(self.trial.fit.model.covariance.free_symbols)
        if varies and self.open_noise and self.transforms:
            plan = plan.on_scale(*self.transforms[0])
        if self.open_drift and (
            len(plan.columns) > 1 or linear or not self.is_curved or plan.transform != self.plan.transform
        ):
            plan = plan._replace(
                drift=LINEAR, homogeneous=self.asked.homogeneous or (self.is_tracks and not plan.transform)
            )
        elif self.open_drift and isinstance(plan.drift, Elementary):
            plan = plan._replace(drift=self.asked.drift)
        # The edge of a field of view is no wall that a filter could use.
        plan = (
            plan._replace(bounds=self.asked.bounds, walls=self.asked.walls) if not plan.is_periodic else plan
        )
        return plan._replace(diffusion=CONSTANT if self.open_noise else plan.diffusion, heavy_tails=False)
