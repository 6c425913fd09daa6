"""The search of `auto=True`: from the simplest model, take each move that pays and leaves a model that behaves."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from sdelang.data.trajectories import Trajectories
from sdelang.estimation.automatic import signs, story
from sdelang.estimation.automatic.candidates import INERTIA, Plan
from sdelang.estimation.automatic.columns import with_single_readings
from sdelang.estimation.automatic.crowds import may_interact, tried_interactions
from sdelang.estimation.automatic.declaration import declaration
from sdelang.estimation.automatic.moves import AKAIKE, DETAILS, MOTION, Move
from sdelang.estimation.automatic.planned import with_measurement_covariance
from sdelang.estimation.automatic.situation import CONSTANT, LINEAR, Situation
from sdelang.estimation.automatic.trials import Trial, Trials, is_curved
from sdelang.estimation.behaviour import with_findings
from sdelang.estimation.combinations import Options
from sdelang.estimation.diagnostics.record import FLAGS, Finding
from sdelang.estimation.diagnostics.thresholds import PAUSE
from sdelang.estimation.notes import CAUTION, NOT_POSITIVE, Note
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.result.printout import rows_of
from sdelang.language.spaces.elementary import Elementary
from sdelang.progress import progress
from sdelang.simulation.replay import usual_step

# How much worse per point a model may predict, and still be preferred for each degree by which it behaves better.
# It is the cost of one-step errors that are a fifth wider.
_WORTH_OF_BEHAVING = 0.2
# Euler's likelihood may gain this much per point from such terms: a misfit of a tenth of the noise.
_WORTH_OF_A_BIAS = 0.005
_GRAVITY = {"unstable": 3, "domain": 2, "spread": 1}
_WEAK = Finding(
    "short", "The drift is too weak for this record to prove it: a random walk fits nearly as well."
)
_CORRECTIONS = {"coarse", "noisy"}
Row = tuple[str, float, float, str]  # a model's name, its gain, its size and its verdict


class _Step(NamedTuple):
    """A trial, with its gain over the first: the sum of the gains of the moves that led to it."""

    trial: Trial
    gain: float


class _Search:
    def __init__(
        self, asked: Plan, open_drift: bool, open_noise: bool, data: Trajectories, options: Options
    ) -> None:
        self.asked, self.open_drift, self.open_noise = asked, open_drift, open_noise
        self.searched, self.weak = False, set[Plan]()
        self.trials, self.steps = Trials(data, options), dict[Plan, _Step]()

    def simplest(self) -> _Step:
        simplest = self.asked._replace(
            drift=LINEAR if self.open_drift and not self.asked.is_periodic else self.asked.drift,
            diffusion=CONSTANT if self.open_noise else self.asked.diffusion,
        )
        if (first := self.trials.of(simplest)).failure:
            raise first.failure
        return self.steps.setdefault(simplest, _Step(first, 0.0))

    def grown(self, best: _Step, moves: Sequence[Move]) -> _Step:
        for move in moves:
            best = self._after(move, best)
            self.searched |= move.ends_the_drift
        return best

    def _gravity(self, trial: Trial) -> int:
        return max((_GRAVITY[fault.flag] for fault in self.trials.faults(trial) if fault.sure), default=0)

    def _after(self, move: Move, parent: _Step) -> _Step:
        """Return the best of the move's rivals if it beats the parent, and otherwise the parent."""
        trial, rivals = parent.trial, []
        situation = Situation(
            trial,
            self._flags(trial),
            self.asked,
            self.open_drift,
            self.open_noise,
            self.trials.data,
            self.searched,
            bool(self.trials.known_faults(trial)),
            lambda: not trial.flags & _CORRECTIONS or self._corrected(trial, _CORRECTIONS) is not trial,
        )
        plans = [
            plan for plan in move.propose(situation) if plan not in self.steps and self.trials.route(plan)
        ]
        self.weak.update(plans if move.price == AKAIKE else ())
        # Rivals are judged on the same points, as many as the dearest can afford.
        points = min(map(self.trials.points_for, [trial.plan, *plans]))
        for plan in plans:
            child = self.trials.of(plan, points, trial)
            judged = child.result is not None and math.isfinite(move.least)
            gain, count = (
                self.trials.gain(child, trial, points) if judged else (-math.inf if child.failure else 0.0, 1)
            )
            step = self.steps[plan] = _Step(child, parent.gain + gain)
            if math.isinf(move.least) and not child.failure:
                return step
            if move.price and child.result:
                gain += (child.fit._free - trial.fit._free) * (math.log(count) / 2 - move.price)
            if math.isfinite(gain) and _undoes_a_bias(child, trial):
                rivals.append((gain + _WORTH_OF_A_BIAS * count, count, step))
            elif math.isfinite(gain) and not _is_idle(child, trial):
                rivals.append((gain - max(move.margin, move.least * count or -math.inf), count, step))
        best, top = parent, None
        for surplus, count, step in sorted(rivals, key=lambda rival: -rival[0]):
            # Only a rival that could still win is run.
            top = -self._penalty(trial, count) if top is None else top
            if surplus > top and (merit := surplus - self._penalty(step.trial, count)) > top:
                best, top = step, merit
        # The next move may be cheap enough for more points.
        grown = self.trials.of(_as_kept(best.trial), parent=best.trial)
        return best._replace(trial=grown) if grown.result else best

    def _penalty(self, trial: Trial, count: int) -> float:
        """Return the log-likelihood of so many points that the trial's misbehaviour is held to cost."""
        return _WORTH_OF_BEHAVING * count * self._gravity(trial)

    def _corrected(self, trial: Trial, flags: set[str]) -> Trial:
        """Return the trial with the corrections for these of its flags, or itself if none can be made.

        A flexible model predicts long steps well while its formula is biased, so here the checks decide.
        """
        if trial.fit._method.route.is_filter or not (wanted := sorted(flags & trial.flags)):
            return trial
        # Over very long steps the moment conditions may have no root, or a wild one.
        plans = [trial.plan.with_options(**dict.fromkeys(wanted, True))]
        plans += [trial.plan.with_options(method="filter")] * (
            wanted == ["coarse"] and len(trial.plan.columns) <= 3
        )
        for plan in filter(self.trials.route, plans):
            made = self.trials.of(plan, len(trial.data._rows), trial)
            if not made.result or NOT_POSITIVE in made.fit._kinds:
                continue
            # Long steps only ever weaken a pull, so a correction that drops it has merely lost precision.
            if made.depends_on_state or not trial.depends_on_state or "noisy" in wanted:
                return made
        return trial

    def _flags(self, trial: Trial) -> set[str]:
        """Return the trial's flags. The bias of long steps leaves residuals that would pass for a memory."""
        flags = trial.flags
        if (
            "coarse" in flags
            and flags & {"memory", "blur", "paths", "outliers", "tails"}
            and not trial.plan.transform
        ):
            corrected = self._corrected(trial, {"coarse"})
            # That bias is a function of the state, so it cannot be the cause of a memory that is none.
            hidden = {"memory"} if signs.memory_is_hidden(trial.innovations) else set()
            flags = flags - ({"memory", "paths", "outliers", "tails"} - corrected.flags - hidden)
        return flags | {fault.flag for fault in self.trials.known_faults(trial) if fault.sure}

    def finished(self, best: _Step) -> _Step:
        """Return the winner fitted to all the data, and with the corrections that its checks then ask for."""
        whole = self.trials.of(best.trial.plan, len(self.trials.data._rows), best.trial)
        if whole.failure:
            note = Note(
                f"The fit of all the data failed, so this is the fit of a part. {whole.failure}", CAUTION
            )
            return best._replace(
                trial=replace(best.trial, result=best.trial.fit._with_notes([*best.trial.fit._notes, note]))
            )
        if whole.result is not best.trial.result and self._gravity(whole) > max(self._gravity(best.trial), 1):
            note = Note(
                "The fit of all the data misbehaves when it runs, so this is the fit of a part.", CAUTION
            )
            return best._replace(
                trial=replace(best.trial, result=best.trial.fit._with_notes([*best.trial.fit._notes, note]))
            )
        # Where the filter was tried, measurement noise has had its turn.
        filtered = any(plan.errors and step.trial.result for plan, step in self.steps.items())
        corrected = self._corrected(whole, {"coarse"} if filtered else _CORRECTIONS)
        if corrected is whole or self._gravity(corrected) > self._gravity(whole):
            return best._replace(trial=whole)
        return _Step(corrected, math.nan)

    def findings(self, trial: Trial) -> list[Finding]:
        """Return what the search knows against a trial, beyond the checks of its fit."""
        return self.trials.known_faults(trial) + [_WEAK] * (trial.plan in self.weak)

    def table(self, best: _Step) -> list[Row]:
        """Return a row for each model that was tried, the best first."""
        others = [step for step in self.steps.values() if step.trial.plan != best.trial.plan]
        # A selection often cuts several libraries down to one model, which is listed once.
        distinct: dict[object, _Step] = {}
        for step in (best, *others):
            result = step.trial.result
            distinct.setdefault((result._free, f"{result.loglik:.9g}") if result else step.trial.plan, step)
        steps = [best, *sorted(list(distinct.values())[1:], key=lambda step: -step.gain)]
        names = story.names_of([_as_kept(step.trial) for step in steps])
        return [
            (
                name,
                gain if trial.result else math.nan,
                trial.fit._free if trial.result else math.nan,
                self._verdict(trial),
            )
            for name, (trial, gain) in zip(names, steps, strict=True)
        ]

    def _verdict(self, trial: Trial) -> str:
        if trial.result is None:
            return "failed: " + str(trial.failure).split(". ")[0].split(": ")[0]
        flags = (*(fault.flag for fault in self.findings(trial)), *trial.fit.diagnostics.flags)
        return ", ".join(FLAGS[flag] for flag in dict.fromkeys(flags)) or "clean"


def _undoes_a_bias(child: Trial, parent: Trial) -> bool:
    """Return whether a search that allows for long steps has dropped terms which only imitated their bias."""
    searched = isinstance(child.plan.drift, Elementary) and not isinstance(parent.plan.drift, Elementary)
    return searched and "coarse" in child.flags and child.fit._free < parent.fit._free


def _is_idle(child: Trial, parent: Trial) -> bool:
    """Return whether the selection has dropped all that the child added, or what the model cannot do without."""
    if isinstance(child.plan.drift, Elementary) and not isinstance(parent.plan.drift, Elementary):
        model = child.fit._scale.model if child.fit._scale else child.fit.model
        return all(entry.is_polynomial(*model._state) for entry in model.drift)
    if child.plan._replace(diffusion=parent.plan.diffusion) == parent.plan and child.plan.hidden:
        # A noise that varies is no substitute for the force that holds the state.
        return all(
            trial.fit.model.drift[-1].has(trial.fit.model.state[0]) == (trial is parent)
            for trial in (child, parent)
        )
    return (child.plan.heavy_tails and not is_curved(child.fit)) or child.plan != parent.plan == _as_kept(
        child
    )


def _as_kept(trial: Trial) -> Plan:
    """Return the trial's plan without any season or trend of which no term was kept."""
    plan = trial.plan
    if trial.result is None or (not plan.period and plan.trend is None):
        return plan
    kept = {row.name for row in rows_of(trial.fit)}
    season, trend = (not kept.isdisjoint(plan.each(stem)) for stem in ("season", "trend"))
    return (plan if season else plan.with_season(None))._replace(trend=plan.trend if trend else None)


def learn_automatically(
    asked: Plan, open_drift: bool, open_noise: bool, data: Trajectories, options: Options
) -> Fit:
    """Return the fit of the best plan, with the others as its alternatives. The search chooses the open spaces."""
    data, notes = with_single_readings(data)
    result = _searched(asked, open_drift, open_noise, data, options)
    # A filter bridges pauses, and learns the slow motion from them. So they are cut only if the winner cannot.
    if "pauses" in result.diagnostics.flags:
        longest = float(f"{PAUSE * usual_step(data):.2g}")
        result = _searched(asked, open_drift, open_noise, data.split(longest), options)
        result = replace(result, _remembered=replace(result._origin, longest_step=longest))
        notes.append(Note(f"The paths were cut at their long pauses, as by data.split({longest:g})."))
    return result._with_notes([*notes, *result._notes])


def _searched(asked: Plan, open_drift: bool, open_noise: bool, data: Trajectories, options: Options) -> Fit:
    search, pairs = _Search(asked, open_drift, open_noise, data._particles_as_paths(), options), []
    with progress("trying", "models"):
        best = search.grown(search.simplest(), MOTION)
        if may_interact(asked, data):
            external = asked._replace(drift=LINEAR) if open_drift else asked
            crowd = tried_interactions(external, best.trial.plan.hidden == INERTIA, data, options)
            pairs = [(crowd.name, best.gain + crowd.gain, crowd.size, crowd.verdict)]
            if crowd.result:
                return _told(crowd.result, crowd.sentence, [*pairs, *search.table(best)])
        best = search.finished(search.grown(best, DETAILS))
        search.trials.faults(best.trial)
    result = with_measurement_covariance(best.trial.fit, best.trial.plan)
    result = with_findings(result, search.findings(best.trial))
    sentence = story.sentence(_as_kept(best.trial), result, search.trials.data)
    return _told(result, sentence, [*search.table(best), *pairs])


def _told(result: Fit, sentence: str, tried: list[Row]) -> Fit:
    """Return the fit with its sentence, its declaration, and the models that were tried, of which it is the first."""
    name = "the plain model" if tried[0][0] == "plain" else tried[0][0]
    why = f"auto chose {name}, of the {len(tried)} that it tried."
    return replace(result, _tried=tuple(tried), _why=why, _story=(sentence, declaration(result)))
