"""Following the checks to the right class of model.

The plain model comes first. Each fault that its checks find brings in the classes that could explain it, and those are
compared by the BIC of the same points. A larger class must win clearly. The rivals compete with a constant Σ, since
the wrong class with a free one is slow to fail. The leader then gets the whole library.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sdelang.data.trajectories import Trajectories
from sdelang.errors import SdelangError
from sdelang.estimation.assessment import comparable_logliks
from sdelang.estimation.automatic.candidates import (
    Candidates,
    first_order,
    with_errors,
    with_inertia,
    with_memory,
)
from sdelang.estimation.combinations import (
    COARSE,
    FILTER,
    NOISY,
    OBSERVE,
    SAMPLED,
    Feature,
    Options,
    combine,
    features_of,
    route_for,
)
from sdelang.estimation.diagnostics.record import FLAGS
from sdelang.estimation.diagnostics.thresholds import CLASS_MARGIN
from sdelang.estimation.fit import announced, fit_quietly
from sdelang.estimation.likelihoods.kalman.stretches import excerpt
from sdelang.estimation.notes import CAUTION, NOT_POSITIVE, Note
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.strays import set_aside
from sdelang.language.sde import SDE
from sdelang.language.spaces.polynomial import Polynomial
from sdelang.progress import advance, progress

# For each number of columns, the points on which the classes are compared. The filter takes at most three columns.
_MOST_COLUMNS, _MOST_POINTS = 3, {1: 40_000, 2: 6000, 3: 3000}
_TAILS = {"outliers", "tails", "skew"}
_CLASSES: dict[str, Callable[[Candidates], SDE]] = {
    "jumps": lambda library: first_order(library, (), True),
    "measurement noise": with_errors,
    "exposure": lambda library: with_errors(library, exposed=True),
    "inertia": with_inertia,
    "memory": with_memory,
}


# How each correction is named in the report.
_CORRECTIONS = {"coarse": "long steps", "noisy": "measurement noise"}


class Trial(NamedTuple):
    name: str
    model: SDE
    options: dict[str, Any]
    result: Fit | None  # None if it failed
    score: float  # the log-likelihood less BIC's price, or NaN if it has none
    failure: str = ""

    @property
    def flags(self) -> set[str]:
        return set(self.result.diagnostics.flags) if self.result else set()

    @property
    def kinds(self) -> set[str]:
        """The kinds of its notes."""
        return {note.kind for note in self.result._notes} if self.result else set()

    @property
    def biases(self) -> int:
        """How many faults are beyond doubt and bias the estimates. Long steps can still be corrected."""
        return len(self.kinds & self.flags - {"coarse"})

    @property
    def verdict(self) -> str:
        if self.result is None:
            return "failed: " + self.failure.split(". ")[0].split(": ")[0]
        return ", ".join(FLAGS[flag] for flag in self.result.diagnostics.flags) or "clean"


class _Search:
    def __init__(self, library: Candidates, plain: SDE, data: Trajectories, options: Options) -> None:
        self.library, self.plain, self.data, self.options = library, plain, data, options
        self.judged_on, self.trials = data, list[Trial]()

    def attempt(self, name: str, model: SDE, **options: Any) -> Trial:
        """Fit one class and return its trial. Only a failure of the first is raised."""
        try:
            result = fit_quietly(model, self.data, replace(self.options, **options))
        except SdelangError as error:
            if not self.trials:
                raise
            return self._noted(Trial(name, model, options, None, -math.inf, str(error)))
        return self._noted(self.scored(Trial(name, model, options, result, math.nan)))

    def scored(self, trial: Trial) -> Trial:
        result = trial.result
        if result is None or not result._method.reports_loglik:
            return trial
        value, count = comparable_logliks([result], self.judged_on, as_they_are=True)[0]
        return trial._replace(score=value - result._free * math.log(max(count, 2)) / 2)

    def allows(self, model: SDE, *features: Feature) -> bool:
        """Return whether a fit of this model could have these features too."""
        # A particle filter is far too dear for a library.
        return (
            combine(asked := features_of(model, self.options).union(features))
            and route_for(asked) is not SAMPLED
        )

    def _noted(self, trial: Trial) -> Trial:
        self.trials.append(trial)
        advance("models")
        return trial

    def run(self) -> tuple[Trial, str]:
        """Return the winner, and why it won."""
        best, reasons = self.attempt("plain", self.plain), []
        if "strays" in best.flags:
            # From here on every class is judged without them.
            self.judged_on = set_aside(self.plain, self.data).data
            self.options = replace(self.options, robust=True)
            self.trials[0] = self.scored(best)
            best = self.attempt("stray points", self.plain)
            reasons.append("some points go out and come straight back")
        # A column that is another's integral has no hidden velocity.
        simple = (
            len(self.library.names) <= _MOST_COLUMNS
            and self.allows(self.plain, OBSERVE)
            and self.plain == first_order(self.library)
        )
        rival = self._leader(best) if simple else None
        if rival and rival.score > best.score + CLASS_MARGIN:
            second = max(
                trial.score for trial in self.trials if trial is not rival and not math.isnan(trial.score)
            )
            best = rival
            reasons.append(
                f"it predicts the same points better than any other by {best.score - second:,.1f}, net of its size"
                if best.score > second
                else "of those that beat the plain model, it leaves the fewest faults that bias a formula"
            )
        best, why = self.corrected(best, reasons)
        if simple and not rival and "noisy" in best.flags and not math.isnan(best.score):
            # Over long steps, Euler's drift takes up the correlation that betrays measurement noise.
            rival = self._leader(best)
            if rival and rival.score > best.score + CLASS_MARGIN:
                return rival, "the checks found it once the long steps were allowed for"
        return best, why

    def _leader(self, first: Trial) -> Trial | None:
        library = self.library
        lean = library._replace(diffusion=Polynomial(0)) if library.plain_noise else library
        rivals = [
            self.attempt(name, _CLASSES[name](lean), **options) for name, options in self._rivals(first)
        ]
        fitted = [trial for trial in rivals if trial.score > -math.inf]
        if not fitted:
            return None
        leader = min(
            fitted, key=lambda trial: (trial.biases if trial.score > first.score else math.inf, -trial.score)
        )
        whole = _CLASSES[leader.name](library)
        # With velocities in several dimensions, a Σ that varies has more terms than is worth trying unasked.
        if whole == leader.model or (leader.name == "inertia" and len(library.names) > 1):
            return leader
        assert first.result is not None
        if "noise" not in leader.flags and not first.result.model.covariance.free_symbols:
            return leader
        richer = self.attempt(leader.name, whole, **leader.options)
        kept, lost = (richer, leader) if richer.score > leader.score else (leader, richer)
        self.trials = [trial for trial in self.trials if trial is not lost]
        return kept

    def _rivals(self, first: Trial) -> Iterator[tuple[str, dict[str, Any]]]:
        library, flags = self.library, first.flags
        # Far outliers would decide a polynomial in the filter.
        robust = {"robust": True} if flags & {"outliers", "tails"} else {}
        if "noisy" in flags:
            yield "measurement noise", robust
            flags = flags | self.trials[-1].flags
        if "blur" in flags:
            yield "exposure", robust
        if flags & {"memory", "blur"}:
            yield "inertia", robust
            yield "memory", robust
        # Jumps explain no correlation, and in several columns they are slow to fit where they are wrong.
        mended = any(trial.score > first.score and trial.biases < first.biases for trial in self.trials)
        if first.flags & _TAILS and not (
            first.biases and len(library.names) > 1 and (mended or "memory" in flags)
        ):
            yield "jumps", {}

    def corrected(self, best: Trial, reasons: list[str]) -> tuple[Trial, str]:
        """Return the trial with the corrections that its checks ask for, and why it won.

        A flexible model predicts long steps well while its formula is biased, so here the checks decide.
        """
        # Where the filter was tried, measurement noise has had its turn.
        filtered = any(trial.name == "measurement noise" and trial.result for trial in self.trials)
        unmended = best.flags - ({"noisy"} if filtered else set())
        offered = {"coarse": COARSE, "noisy": NOISY}
        filtering = best.result is not None and best.result._method.route.is_filter
        wanted = [
            flag
            for flag in offered
            if flag in unmended and not filtering and self.allows(best.model, offered[flag])
        ]
        if wanted:
            faults = " and ".join(map(_CORRECTIONS.__getitem__, wanted))
            name = faults if best.name == "plain" else f"{best.name} and {faults}"
            trial = self.attempt(name, best.model, **best.options | dict.fromkeys(wanted, True))
            unsound = trial.result is None or NOT_POSITIVE in trial.kinds
            if unsound and "noisy" not in wanted and self.allows(best.model, FILTER):
                # Over very long steps the moment conditions may have no root, or a wild one.
                self.trials.pop()
                trial = self.attempt(name, best.model, **best.options | {"method": "filter"})
            if trial.result is not None:
                best, reasons = trial, [*reasons, f"the checks found a bias from {faults}"]
        if best.name != "plain":
            return best, ", and ".join(reasons)
        return best, "its checks point to no other class" if len(
            self.trials
        ) == 1 else "no other class does better"


def learn_automatically(library: Candidates, plain: SDE, data: Trajectories, options: Options) -> Fit:
    """Return the fit of the best class, with the others among its alternatives."""
    paths = data._particles_as_paths()
    some = (
        paths
        if len(paths._rows) <= _MOST_POINTS.get(data.dim, math.inf)
        else excerpt(paths, range(data.dim), _MOST_POINTS[data.dim])
    )
    search = _Search(library, plain, some, options)
    with progress("trying", "models"):
        best, why = search.run()
        trials, base = list(search.trials), search.trials[0].score
        final = best if some is paths else _on_all_the_data(search, best, data)
    if final.name != best.name:
        trials, best, why = [*trials, final], final, "the checks found a bias in all the data"
    assert final.result is not None
    others = sorted(
        (t for t in trials if t is not best), key=lambda trial: -np.nan_to_num(trial.score, nan=np.inf)
    )
    ordered = [best, *others]
    tried = tuple(
        (
            trial.name,
            trial.score - base if trial.result else math.nan,
            trial.result._free if trial.result else math.nan,
            (final if trial is best else trial).verdict,
        )
        for trial in ordered
    )
    result = replace(
        final.result,
        _tried=tried,
        _why=f"auto chose {'the plain model' if best.name == 'plain' else best.name}: {why}.",
    )
    if best.name == "measurement noise" and result._method.route.is_filter:
        result = replace(
            result, measurement_covariance=np.diag([result[name].value ** 2 for name in library.each("r")])
        )
    return announced(result)


def _on_all_the_data(search: _Search, best: Trial, data: Trajectories) -> Trial:
    """Return the winner's fit of all the data. Its errors are smaller, so long steps may matter only now."""
    search.data = data
    final = search.attempt(best.name, best.model, **best.options)
    if final.result is None:
        assert best.result is not None
        note = Note(f"The fit of all the data failed, so this is the fit of a part. {final.failure}", CAUTION)
        return best._replace(result=best.result._with_notes([*best.result._notes, note]))
    return search.corrected(final, [])[0]
