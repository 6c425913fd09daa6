"""The drift's estimate at each size of patch and of span, and the choice among them."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.derive.fields.local import Column, Term, camera_corrections, further_instruments, is_rough
from sdelang.errors import DataError
from sdelang.estimation.local.moments import drift_moments
from sdelang.estimation.local.patches import Scale, differences, scales_for
from sdelang.estimation.local.solve import Block, Coefficients, Solution, Unknowns, solve
from sdelang.estimation.local.spans import Spans, spans_of
from sdelang.estimation.local.tables import Known, Table, places_of, tabulate
from sdelang.estimation.local.window import Window
from sdelang.language.fields import Field
from sdelang.language.unknown import Unknown

# A span and its instrument take four frames. Without a noise of the process, none of a few is spared for that.
FEWEST_FRAMES, _FRAMES_OF_A_SPAN = 8, 4
# A table has a row for so many of the data's values, or else this many.
_VALUES_FOR_A_ROW, _FEWEST_ROWS = 100, 150_000
_FEWEST_SPANS, _SPAN_RATIO = 6, 3
# Estimates at two scales disagree from so many of the coarser one's errors on.
_DISAGREEMENT, _NEAR = 3.0, 4.0
# Instruments that predict less than this, in the sense of a first stage's F, give a bias with small errors.
STRONG = 10.0
# Stands for the mean of a squared gradient over what the grid does not resolve.
UNRESOLVED = "unresolved"


def camera_variance(field: Field) -> sp.Symbol:
    return sp.Symbol(f"camera variance of {field.name}")


def highest_orders(columns: Sequence[Column], dim: int) -> tuple[int, ...]:
    inner = [[node.orders for node in column.value.atoms(Field)] or [(0,) * dim] for column in columns]
    totals = [
        np.add(np.clip(column.test, 0, None), orders)
        for column, own in zip(columns, inner, strict=True)
        for orders in own
    ]
    return tuple(np.max(totals, axis=0).clip(1).tolist())


def patches_for(window: Window, columns: Sequence[Column]) -> list[Scale]:
    rows = max(window.values[0].size // _VALUES_FOR_A_ROW, _FEWEST_ROWS)
    return scales_for(window, highest_orders(columns, len(window.grid)), rows)


def all_spans(window: Window) -> list[Spans]:
    """Return spans of ever more frames. Long ones average the camera's noise, and short ones follow fast changes."""
    times = window.times
    if len(times) < (FEWEST_FRAMES if window.is_quiet else _FRAMES_OF_A_SPAN):
        return [own for own in [spans_of(times, 1, min(len(times) - 1, 2), lead=0)] if own]
    lengths = (
        _SPAN_RATIO**k for k in range(20) if not k or _SPAN_RATIO**k * (_FEWEST_SPANS + 2) < len(times)
    )
    return [own for own in map(functools.partial(spans_of, times), lengths) if own]


class Drift:
    """The terms of each field's drift. A table's first rows are the fields themselves."""

    def __init__(self, window: Window, equations: Sequence[list[Term]]) -> None:
        self.window, zero = window, (0,) * len(window.grid)
        self.offsets, self.terms = list[sp.Symbol](), list[list[Term]]()
        for terms in map(list, equations):
            jets = sp.Tuple(*(term.column.value for term in terms), *window.fields).atoms(Field)
            plain = [term.column for term in terms if term.column.test == zero]
            if any(is_rough(own.value) for own in plain) and not any(own.value == 1 for own in plain):
                self.offsets.append(sp.Dummy(UNRESOLVED))
                terms.append(Term(Column(sp.S.One, zero), self.offsets[-1]))
            corrections = camera_corrections(terms, {u: self._variance(u) for u in jets})
            self.terms.append([*terms, *further_instruments(terms), *corrections])
        every = [term for terms in self.terms for term in terms]
        self.columns = list(
            dict.fromkeys([*(Column(u, zero) for u in window.fields), *(term.column for term in every)])
        )
        self.needed = [term.column for term in every if term.coefficient != 0] or self.columns
        self.is_rough = any(is_rough(column.value) for column in self.columns)
        self.is_linearised = any(term.change_of is not None for term in every)

    def _variance(self, jet: Field) -> sp.Expr:
        pairs = zip(self.window.grid, jet.orders, strict=True)
        gains = [np.median((differences(points, order) ** 2).sum(axis=1)) for points, order in pairs if order]
        return camera_variance(jet.itself) * float(np.prod(gains))

    def keys_in(self, field: int, keys: Sequence[object]) -> list[object]:
        """Return those of the parameters and unknowns that a field's drift holds."""
        held: set[object] = set()
        for term in self.terms[field]:
            held |= {
                term.change_of,
                term.column.node and term.column.node.source,
                *term.coefficient.free_symbols,
            }
        return [key for key in keys if key in held]

    def tables(self, scales: Sequence[Scale], known: Known) -> list[Table]:
        return tabulate(self.window, self.columns, scales, known)

    def coefficients(self, known: Known) -> list[Coefficients]:
        return [Coefficients(terms, places_of(self.columns, known)) for terms in self.terms]


class Candidate(NamedTuple):
    table: Table
    spans: Spans
    solution: Solution
    strength: float  # of the instruments, for the parameter or unknown that they predict least
    disagreement: Any = 0.0  # with coarser candidates, beyond their errors


class Estimation:
    """The drift's unknowns, to be solved for on any table that was made at the `origin`."""

    def __init__(self, drift: Drift, keys: Sequence[sp.Symbol | Unknown], origin: Known) -> None:
        self.drift, self.origin, self.unknowns = drift, origin, Unknowns(keys, origin)
        self.coefficients = drift.coefficients(origin)
        self._fields = [k for k in range(len(drift.terms)) if drift.keys_in(k, keys)] or range(
            len(drift.terms)
        )

    def blocks(self, table: Table, spans: Spans) -> list[Block]:
        def function(own: Coefficients, vector: np.ndarray) -> np.ndarray:
            return own(self.unknowns.into(self.origin, vector), self.origin)

        pairs = ((field, self.coefficients[field]) for field in self._fields)
        return [
            (drift_moments(table, spans, k, own.rows, own.instruments), functools.partial(function, own))
            for k, own in pairs
        ]

    def candidates(self, tables: Sequence[Table]) -> Iterator[Candidate]:
        start, searches = self.unknowns.vector(self.origin), 2
        # Those in the middle come first, since they are the likeliest to give the others a good start.
        for table in sorted(
            tables, key=lambda own: abs(np.log(own.scale[0].width / tables[len(tables) // 3].scale[0].width))
        ):
            best = 0.0
            for spans in all_spans(self.drift.window):
                blocks = self.blocks(table, spans)
                if min(moments.count for moments, _ in blocks) > len(start) / len(blocks):
                    solution = solve(blocks, start, search=searches > 0)
                    start, searches = solution.vector if searches > 0 else start, searches - 1
                    each = (np.median(solution.strengths[place]) for place in self.unknowns.places.values())
                    strength = float(min(each, default=np.inf))
                    # Longer spans are better predicted while they average noise, and worse once the field forgets.
                    odds = strength / min(moments.independent for moments, _ in blocks)
                    if (share := 1 - 1 / (1 + odds)) < best / 2:
                        break
                    best = max(best, share)
                    yield Candidate(table, spans, solution, strength)

    def chosen(self, tables: Sequence[Table]) -> tuple[Candidate, list[Candidate]]:
        """Return the candidate of least error, counting its disagreement with coarser ones as bias; and all of them."""
        found = [own for own in self.candidates(tables) if np.isfinite(own.solution.root).all()]
        if not found:
            raise DataError(
                "The masks leave too few whole patches of the grid in successive frames. Fill small holes, "
                "or cut out a stretch that has none."
            )
        fewest = min(own.solution.loose.sum() for own in found)
        found = [own for own in found if own.solution.loose.sum() == fewest]
        found = [own for own in found if own.strength >= min(STRONG, max(own.strength for own in found))]
        judged = [_with_disagreement(own, found) for own in found]
        return min(
            judged, key=lambda own: np.log(own.solution.variances + own.disagreement**2 + 1e-300).sum()
        ), found


def is_coarser(other: Candidate, own: Candidate) -> bool:
    """Return whether the other is coarser, but near enough that the same terms matter to both."""
    pairs = zip(other.table.scale, own.table.scale, strict=True)
    wider = all(b.width <= a.width <= _NEAR * b.width for a, b in pairs)
    return wider and other.spans.frames >= own.spans.frames


def _with_disagreement(own: Candidate, others: Sequence[Candidate]) -> Candidate:
    """Return the candidate with a further error, by Lepski's rule. What a model leaves out is mostly small in scale."""
    worst = np.zeros(len(own.solution.vector))
    for other in (
        other.solution for other in others if is_coarser(other, own) and not other.solution.loose.any()
    ):
        gaps = other.vector - own.solution.vector
        excess = np.sqrt((gaps**2 - _DISAGREEMENT**2 * other.variances).clip(0))
        worst = np.where(excess > abs(worst), np.sign(gaps) * excess, worst)
    return own._replace(disagreement=worst)
