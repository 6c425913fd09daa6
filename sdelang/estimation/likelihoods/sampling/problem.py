"""A model and data made ready for a particle filter."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import sympy as sp

from sdelang.codegen.loops.sieve import Passage, Samples
from sdelang.codegen.runtime.threads import in_order
from sdelang.derive.filtering.state_space import state_space
from sdelang.derive.model.canonical import TIME
from sdelang.errors import ModelError
from sdelang.estimation.likelihoods.kalman.declared_starts import starting_moments
from sdelang.estimation.likelihoods.kalman.problem import FilterProblem
from sdelang.estimation.likelihoods.kalman.records import InMemory, Records
from sdelang.estimation.likelihoods.kalman.running import Trials
from sdelang.estimation.likelihoods.sampling.kernels import Layout, layout_of
from sdelang.estimation.likelihoods.sampling.passages import Course
from sdelang.estimation.likelihoods.sampling.smoother import Stop, smoothed
from sdelang.estimation.parameters.marginal import root_of
from sdelang.language.model import Model
from sdelang.progress import advance

_SAMPLES_OF_A_SCAN = 128
# A row's loss above the median from which it is softened, which a normal value has at 3.5 errors; and the most.
_SURPRISE, _MOST_SURPRISE = 6.0, 1000.0


class Runs(NamedTuple):
    """What some runs found at each row of the data that they went through."""

    rows: np.ndarray
    counts: np.ndarray  # whether each row does
    losses: np.ndarray  # (runs, rows)
    effective: np.ndarray  # the number of samples, likewise

    @property
    @np.errstate(invalid="ignore")
    def softened(self) -> np.ndarray:
        """The losses for a search. A row that few samples reach would decide it, so a large excess counts less."""
        limits = np.median(self.losses[:, self.counts], axis=1, keepdims=True) + _SURPRISE
        excess = np.minimum(self.losses - limits, _MOST_SURPRISE)
        return np.where(
            self.counts & (excess > 0), limits + _SURPRISE * np.log1p(excess.clip(0) / _SURPRISE), self.losses
        )


class SampledProblem(FilterProblem):
    """Its `tuning` has the substep. Every hidden state must have a start."""

    def __init__(self, model: Model, data: Any, samples: int, key: int, step: float | None) -> None:
        super().__init__(model, data, any_substep=step is None)
        self.samples, self.key, self.step = samples, key, step
        self.tuning = replace(self.tuning, substep=step or self.usual_step / self.fewest_substeps)
        layout = self.layout
        for k in layout.exact:
            if k not in (layout.direct.get(i) for i in layout.noisy):
                name = model._columns[k]
                raise ModelError(
                    f"A particle filter cannot weigh {name}, which is exact but is no state with a noise of its own. "
                    'Give it an error, as in + r*e with e = sl.normal("e").'
                )
        if any(exposure.steps > 1 for exposure in layout.exposures.values()):
            raise ModelError('A particle filter takes no exposure of several steps. Use method="filter".')
        equations = layout.equations
        settled = sp.Tuple(
            *(e for i in layout.stationary for e in (equations.drift[i], *equations.loading[i]))
        )
        if settled.has(*equations.moved[len(model.state) :]):
            raise ModelError(
                "In a particle filter, a stationary start cannot depend on an effect. Write its law out, as in "
                "start={x: sl.laws.Normal(c, s/sympy.sqrt(2*k))}."
            )

    @property
    def layout(self) -> Layout:
        return layout_of(self.system, self.shapes)

    @property
    def steps(self) -> int:
        """About how many substeps a sample takes in one pass."""
        return len(self.in_memory.data._rows) * math.ceil(self.usual_step / self.tuning.substep * (1 - 1e-6))

    def with_samples(self, samples: int) -> Self:
        problem = copy.copy(self)
        problem.samples = samples
        return problem

    def course(self, records: Records) -> Course:
        assert isinstance(records, InMemory)
        given, second_order = self.given // len(self.observed), self.step is None
        return Course(
            self.layout,
            records.data,
            self.columns,
            self.tuning.substep,
            second_order,
            self.tuning.spreads,
            given,
        )

    def new_samples(self, count: int, seed: int) -> Samples:
        """Return samples with the noise of one of this problem's seeds."""
        key = np.random.SeedSequence([self.key, seed]).generate_state(1, np.uint64)[0]
        return Samples(self.layout.sieve(self.step is None), count, int(key) >> 1)

    def load(self, samples: Samples, passage: Passage, theta: np.ndarray) -> None:
        """Make the samples ready for a passage at θ."""
        layout, fields = self.layout, passage.of_paths
        if layout.stationary and len(fields[TIME]):
            space = state_space(self.system, self.shapes)
            given = [fields[symbol] for symbol in (*layout.inputs, TIME)]
            (means,), (covariances,) = starting_moments(space, self.trials(theta[None]).constants, given)
            places = np.flatnonzero(np.isin(list(space.starts), space.stationary))
            roots = root_of(np.nan_to_num(covariances[:, places[:, None], places])).reshape(len(means), -1)
            moments = zip((*layout.centres, *layout.roots), (*means.T[places], *roots.T), strict=True)
            passage = passage._replace(of_paths={**fields, **dict(moments)})
        samples.load(passage, self.constants(theta), self.table(theta))

    def runs(
        self, thetas: np.ndarray, seeds: Sequence[int], records: Records, count: int | None = None
    ) -> Runs:
        """Return one run for each θ and seed. Runs of one seed share their random numbers."""
        every = [self.new_samples(count or self.samples, seed) for seed in seeds]
        parts = []
        for rows, counted, passage in self.course(records).passages():

            def work(k: int, passage: Passage = passage) -> np.ndarray:
                self.load(every[k], passage, thetas[k])
                return every[k].run(alone=len(every) == 1)

            results, counts = (
                np.array(list(_advancing(in_order(work, range(len(every)))))),
                counted.any(axis=1),
            )
            parts.append((rows, counts, np.where(counts, -results[..., 0], 0), results[..., 1]))
        return Runs(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))

    def walk(
        self, theta: np.ndarray, records: Records, count: int | None = None, blind: bool = False
    ) -> Iterator[Stop]:
        """Yield the samples after each row. If `blind`, yield them also as they would be without seeing that row."""
        course, (samples, others) = (
            self.course(records),
            (self.new_samples(count or self.samples, 0) for _ in range(2)),
        )
        for (rows, counted, passage), (*_, unseen) in zip(
            course.passages(), course.passages(blind), strict=True
        ):
            self.load(samples, passage, theta)
            self.load(others, unseen, theta)
            for k, (path, *_, seen) in enumerate(passage.plan.tolist()):
                if blind:
                    others.state[:] = samples.state
                    others.move(k, resampling=False)
                samples.move(k)
                fields = {symbol: values[k] for symbol, values in passage.of_rows.items()}
                ancestors = samples.ancestors if seen else np.arange(samples.count)
                yield Stop(
                    rows[k],
                    path >= 0,
                    counted[k],
                    fields,
                    samples.values,
                    ancestors,
                    others.values if blind else None,
                )
            advance("runs")

    def losses(self, thetas: np.ndarray, trials: Trials, records: Records) -> np.ndarray:
        count = None if records is self.records else min(self.samples, _SAMPLES_OF_A_SCAN)
        return self.runs(thetas, [0] * len(thetas), records, count).softened.sum(axis=1)

    def conditioned(self, given: int, tails: float) -> Self:
        return super().conditioned(given, tails=np.inf)

    def smoothed(self, theta: np.ndarray, part: InMemory) -> tuple[np.ndarray, np.ndarray]:
        return self.smoothed_with_regimes(theta, part)[:2]

    def smoothed_with_regimes(self, theta: np.ndarray, part: InMemory) -> tuple[np.ndarray, np.ndarray, Any]:
        means, covariances, regimes = smoothed(self.walk(theta, part), self.layout, len(part.data._rows))
        dim = len(self.model.state)
        return means[:, :dim], covariances[:, :dim, :dim], regimes


def _advancing(results: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    for result in results:
        advance("runs")
        yield result
