"""A model of shared libraries and its data, made ready for fitting."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from sdelang.errors import DataError
from sdelang.estimation.combinations import Options
from sdelang.estimation.estimators.library.clusters import complete
from sdelang.estimation.estimators.library.columns import Library, library_of
from sdelang.estimation.estimators.library.likelihood import likelihood_sums
from sdelang.estimation.estimators.library.moments import debiased, moment_sums
from sdelang.estimation.estimators.library.passes import Evaluator, Totals, add_up
from sdelang.estimation.estimators.library.state import State, Terms
from sdelang.estimation.estimators.library.structure import Function, Structure
from sdelang.estimation.increments.paths import Increments
from sdelang.estimation.increments.source import source_for
from sdelang.estimation.selection.pastis import price_of_a_term
from sdelang.language.model import Model
from sdelang.language.spaces.basis import Arguments
from sdelang.language.symbols import t
from sdelang.language.unknown import Unknown

# Rows of the sample for each term of the largest library, and the least worth taking.
_ROWS_PER_TERM, _FEWEST_ROWS = 20, 20_000


class LibraryProblem:
    def __init__(self, model: Model, data: Any, structure: Structure, options: Options) -> None:
        self.model, self.structure, self.correction, self.dim = (
            model,
            structure,
            options.correction,
            len(model.state),
        )
        timed = any(self.dim in function.arguments for function in structure.functions)
        self.increments = source_for(model, data, timed, None, options.client)
        self.variances = self.increments.sampled.variances
        if not self.variances.all():
            still = int(np.argmin(self.variances))
            self.increments.sampled.refuse_constant(still, model.state[still].name)
        span = self.correction.window_length
        self.windows = self.increments.windows(span) if self.correction else self.increments
        largest = max(function.size for function in structure.functions)
        if self.windows.count <= (3 * self.dim if options.sparse else max(largest, self.dim) + self.dim):
            raise DataError(
                f"Too few points: the data have {self.windows.count:,} usable run(s) of {span + 1} points, for "
                f"{self.dim} states with up to {largest:,} terms in an equation. Use more data, fewer columns"
                + ("." if options.sparse else ", a smaller space, or sparse=True.")
            )
        self.thinning = self.windows.thinning_for(max(_ROWS_PER_TERM * largest, _FEWEST_ROWS))
        sample = self.increments.sampled.sample
        self.sample = np.vstack([sample.states.T, sample.times])
        self.usual_step = self.increments.step or float(np.median(sample.steps))
        self._libraries: dict[object, Library] = {}

    def library(self, function: Function) -> Library:
        key, own = (function.space, function.arguments), list(function.arguments)
        if key not in self._libraries:
            arguments = Arguments(function.key.name, self.sample[own].T, lambda: self._extent[:, own])
            self._libraries[key] = library_of(function.space.bind(arguments), own)
        return self._libraries[key]

    @functools.cached_property
    def _extent(self) -> np.ndarray:
        def ends(part: Increments) -> list[np.ndarray]:
            tables = (np.array(part.starts(rows)) for rows in part.blocks())
            return [end for table in tables for end in (table.min(axis=1), table.max(axis=1))]

        found = self.increments.each(ends)
        return np.array([np.min(found, axis=0), np.max(found, axis=0)])

    def symbols(self, function: Function) -> tuple[sp.Symbol, ...]:
        variables = (*self.model.state, t)
        return tuple(variables[k] for k in function.arguments)

    def label(self, terms: Terms, k: int) -> str:
        actual = dict(zip(terms.library.variables, self.symbols(terms.function), strict=True))
        return (
            f"{terms.function.key.name}[{sp.sstr(terms.library.term(k).xreplace(actual), full_prec=False)}]"
        )

    def sums(self, state: State, screening: bool = False, thinning: int = 1) -> tuple[Evaluator, Totals]:
        """One pass, for the likelihood or for the moment conditions."""
        work: Callable[..., Totals] = likelihood_sums
        if self.correction:
            segment = min(max(self.windows.count // 500, 8), 128)
            usual = self.correction.steps_spanned * self.usual_step
            work, state = functools.partial(moment_sums, self.correction, usual, segment), debiased(state)
        evaluator = Evaluator(state, screening)
        totals = add_up(
            self.windows, functools.partial(work, evaluator, screening), evaluator.width, thinning
        )
        return evaluator, complete(evaluator, totals, self.sample[:, :1])

    @functools.cached_property
    def prices(self) -> tuple[float, float]:
        """PASTIS's, for a term of the drift and for one of the noise."""
        drift = sum(function.size for function in self.structure.functions[: self.dim])
        noise = sum(f.size for f in self.structure.functions[self.dim :] if isinstance(f.key, Unknown))
        return price_of_a_term(drift), price_of_a_term(noise + len(self.structure.pairs))
