"""One pass over the data, in chunks: the model's values on each, and the sum of whatever is made from them."""

import functools
import itertools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sdelang.codegen.kernel import LANES
from sdelang.codegen.runtime.blas import ONE_BLAS_THREAD
from sdelang.codegen.runtime.threads import in_order
from sdelang.estimation.estimators.library.columns import Library
from sdelang.estimation.estimators.library.state import State, Terms
from sdelang.estimation.increments.paths import Increments, IncrementSource
from sdelang.progress import advance

Totals = dict[Any, Any]
# Values in a chunk's table of the library, to stay in the last-level cache.
_TABLE_VALUES, _FEWEST_ROWS, _MOST_ROWS = 1 << 20, 1024, 8192

# A dense product is this many times quicker for each entry than a sparse one.
_SPARSE = 8


class Chunk(NamedTuple):
    """Some windows of successive increments."""

    rows: np.ndarray
    points: list[np.ndarray]  # for each point of the window, (states and time, windows)
    steps: list[Any]  # between them: a number if they are even


def chunk_of(part: Increments, rows: np.ndarray) -> Chunk:
    points = []
    for later in range(part.layout.span + 1):
        points.append(point := np.empty((len(part.columns) + 1, len(rows))))
        point[:-1] = part._states(rows, later).T
        point[-1] = part._times_at(rows, later) if part.layout.timed else 0
    steps = [part.step or after[-1] - before[-1] for before, after in itertools.pairwise(points)]
    return Chunk(rows, points, steps)


def add_up(source: IncrementSource, work: Callable[[Chunk], Totals], width: int, thinning: int = 1) -> Totals:
    """`width` is about how many values the work holds for each window."""
    source, thinning = source.thinned(thinning)
    size = min(max(_TABLE_VALUES // width, _FEWEST_ROWS), _MOST_ROWS)
    totals = source.each(functools.partial(_over, work, size, thinning), _added)
    advance("passes")
    return totals


def _over(work: Callable[[Chunk], Totals], size: int, thinning: int, part: Increments) -> Totals:
    rows = np.flatnonzero(part.keep)
    rows = rows[rows // LANES % thinning == 0] if thinning > 1 else rows
    chunks = np.array_split(rows, -(-len(rows) // size)) if len(rows) else []

    def quietly(own: np.ndarray) -> Totals:
        with np.errstate(all="ignore"):
            return work(chunk_of(part, own))

    # Threads over chunks also share out the work between the products, which BLAS's own threads would not.
    with ONE_BLAS_THREAD:
        return functools.reduce(_added, in_order(quietly, chunks), {})


def _added(totals: Totals, more: Totals) -> Totals:
    return totals | {key: totals[key] + value if key in totals else value for key, value in more.items()}


class Values(NamedTuple):
    """The model at some points."""

    tables: dict[Library, np.ndarray]
    drift: np.ndarray  # (states, points)
    variances: np.ndarray  # likewise
    entries: dict[int, np.ndarray]  # of Σ, off the diagonal, by the number of the function


class Evaluator:
    """Evaluates all the functions of one library by one product. With `everything`, the tables hold all its terms."""

    def __init__(self, state: State, everything: bool = False) -> None:
        self.state, self.members = state, dict[Library, list[int]]()
        for k, terms in enumerate(state.terms):
            if everything or len(terms.support):
                self.members.setdefault(terms.library, []).append(k)
        self.rows, self._weights, self._sparse, self._everything = {}, {}, set[Library](), everything
        self.places: dict[int, Any] = {}  # of each function's rows in its table
        for library, members in self.members.items():
            used = np.unique(np.concatenate([state.terms[k].rows for k in members]))
            rows = self.rows[library] = np.arange(library.size) if everything else used
            active = [k for k in members if len(state.terms[k].support)]
            weights = np.zeros((len(active), len(used)))
            for k, own in zip(active, weights, strict=True):
                terms = state.terms[k]
                own[np.searchsorted(used, terms.rows)] = terms.weights
                self.places[k] = (
                    slice(None) if len(terms.rows) == len(rows) else np.searchsorted(rows, terms.rows)
                )
            if _SPARSE * np.count_nonzero(weights) < weights.size:
                self._sparse.add(library)
            matrix = sparse.csr_array(weights) if library in self._sparse else weights
            self._weights[library] = active, used if len(used) < len(rows) else slice(None), matrix
        self._tables = {library: library.evaluator(rows) for library, rows in self.rows.items()}
        self.width = sum(map(len, self.rows.values())) + 6 * state.dim

    def __call__(self, points: np.ndarray) -> Values:
        state, tables = self.state, {library: table(points) for library, table in self._tables.items()}
        drift, variances = np.zeros((2, state.dim, points.shape[1]))
        variances[state.known > 0] = state.known[state.known > 0, None]
        entries = {}
        for library, (active, used, weights) in self._weights.items():
            table = tables[library][used]
            for k, values in zip(active, weights @ table, strict=True):
                if k < state.dim:
                    drift[k] = values
                elif state.terms[k].is_variance:
                    for i, _ in state.terms[k].function.places:
                        variances[i] = values
                else:
                    entries[k] = values
        return Values(tables, drift, variances, entries)

    def covariance(self, values: Values, members: np.ndarray) -> np.ndarray:
        """Σ among these states, as (points, states, states), with one point if it is constant."""
        state, own = self.state, self.state.noise_of(members)
        count = values.drift.shape[1] if state.noise_varies(members) else 1
        matrix = np.tile(state.pairs[np.ix_(members, members)], (count, 1, 1))
        matrix[:, range(len(members)), range(len(members))] = values.variances[members, :count].T
        for k in (k for k in own if k in values.entries):
            i, j = np.searchsorted(members, state.terms[k].function.places[0])
            matrix[:, i, j] = matrix[:, j, i] = values.entries[k][:count]
        return matrix

    def scores(self, tables: Mapping[Library, np.ndarray], targets: Callable[[int], np.ndarray]) -> Totals:
        """For each library, its table times the target of each of its functions: (functions, rows).

        Unless the tables hold everything, only a function's own rows are sure to be filled in.
        """
        totals: Totals = {}
        for number, (library, members) in enumerate(self.members.items()):
            table = tables[library]
            if library in self._sparse and not self._everything:
                totals["score", number] = scores = np.zeros((len(members), len(table)))
                for k, own in zip(members, scores, strict=True):
                    own[self.places[k]] = table[self.places[k]] @ targets(k)
            else:
                totals["score", number] = np.array(list(map(targets, members))) @ table.T
        return totals

    def scores_by_function(self, totals: Totals) -> dict[int, np.ndarray]:
        rows = enumerate(self.members.values())
        return {
            k: score[self.places[k]]
            for number, members in rows
            for k, score in zip(members, totals["score", number], strict=True)
        }


def summed_over_places(terms: Terms, values: np.ndarray) -> np.ndarray:
    """The rows of `values` for the variances that one function gives."""
    return functools.reduce(operator.add, (values[place[0]] for place in terms.function.places))
