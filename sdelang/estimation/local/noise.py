"""The two noises, from what the drift leaves. The camera's cancels over time, and the process's adds up."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.derive.fields.local import SLOPE, SQUARE, Column, Term, Test, terms_of
from sdelang.estimation.local.drift import FEWEST_FRAMES, Drift, camera_variance
from sdelang.estimation.local.moments import Moments
from sdelang.estimation.local.patches import Scale
from sdelang.estimation.local.solve import (
    Block,
    Coefficients,
    Solution,
    Unknowns,
    relinearised,
    solve,
    widening,
)
from sdelang.estimation.local.spans import Spans, over, spans_of
from sdelang.estimation.local.tables import Known, Table, places_of, tabulate
from sdelang.estimation.local.window import Window
from sdelang.language.equations import Equations
from sdelang.language.field_noise import Eigenvalue
from sdelang.language.spde import covariances_of

# A patch may relax by so much in a step. The trapezoidal rule then adds 3% to its noise's variance.
_MOST_RELAXATION = 0.6
# Spans grow while the camera's noise makes successive residuals more unlike than this.
_UNLIKE, _FEWEST_SPANS = -0.1, 12
# A smaller share of the squared changes is within the errors of discretisation.
_UNSEEN = 1e-4
_SCALES, _VALUES_FOR_A_RESPONSE = 4, 1 << 17


class Level(NamedTuple):
    value: float
    error: float


def level_of(values: np.ndarray, units: Any = 1.0) -> Level:
    """Return the sum of values on a lattice over that of their units, with an error that allows for overlap."""
    if not values.size:
        return Level(np.nan, np.inf)
    ones = np.ones((1, *values.shape))
    moments = Moments(values, units * ones, ones)
    if not moments.count or not moments.design.any():
        return Level(np.nan, np.inf)
    ratio = moments.target / moments.design[0]
    error = np.linalg.norm(moments.scores(ratio, 1 / moments.design)) * widening(moments.blocks)
    return Level(float(ratio[0]), float(error) if moments.blocks > 1.5 else abs(float(ratio[0])))


def correlation(values: np.ndarray, lag: int) -> float:
    products = values[lag:] * values[:-lag] if lag < len(values) else np.empty(0)
    return float(np.nanmean(products) / np.nanmean(values**2)) if np.nan_to_num(products).any() else np.nan


class Scatter:
    """Each field's residuals over the patches of one scale."""

    def __init__(
        self, table: Table, rates: Sequence[np.ndarray], response: np.ndarray, times: np.ndarray
    ) -> None:
        """`response[i, j]` is the variance that a camera's noise of 1 in field j gives to the drift of field i."""
        self.scale, self._fields, self._rates = table.scale, table.values[: len(rates)], rates
        self._response, self._times, self._step = response, times, float(np.median(np.diff(times)))
        # The trapezoidal rule's error on fast, smooth changes would pass for a noise, so a cubic serves where it can.
        self._steps = 3 if len(times) >= FEWEST_FRAMES else 1
        self._gain = float(np.prod([bumps.gain for bumps in table.scale]))
        self.relaxation = self._step * float(abs(np.linalg.eigvals(np.sqrt(response / self._gain))).max())

    def _left(self, spans: Spans) -> list[np.ndarray]:
        pairs = zip(self._fields, self._rates, strict=True)
        return [over(spans.change, values) - over(spans.integral, rates) for values, rates in pairs]

    @functools.cached_property
    def cameras(self) -> list[Level]:
        """The variance of each field's camera noise, from the covariance of successive steps."""
        spans, found = spans_of(self._times, 1, self._steps, lead=0), []
        assert spans is not None
        for k, e in enumerate(self._left(spans)):
            # A misfit of the drift lasts, and so is the same at the second lag. The process adds a little at the first.
            spill = np.nanmean(e[1:] * (e[1:] + 2 * e[:-1])).clip(0) * min(self.relaxation, 1) ** 2 / 16
            products = level_of(e[2:] * (e[:-2] - e[1:-1]) if len(e) > 2 else -e[1:] * e[:-1])
            gain = max(self._gain - self._step**2 * self._response[k, k] / 4, self._gain / 4)
            found.append(
                Level(max(products.value + spill, 0) / gain, float(np.hypot(products.error, spill)) / gain)
            )
        return found

    @functools.cached_property
    def _chosen(self) -> tuple[Spans, list[np.ndarray]]:
        def on(frames: int) -> tuple[Spans, list[np.ndarray]]:
            spans = spans_of(self._times, frames, self._steps, lead=int(len(self._times) > 4))
            assert spans is not None
            return spans, self._left(spans)

        spans, left = on(1)
        # Only the fields that have any noise of their own will ever turn from the camera's correlation of −0.5.
        while max(correlation(e, 1) for e in left) < _UNLIKE and 3 * spans.frames * _FEWEST_SPANS < len(
            self._times
        ):
            spans, left = on(3 * spans.frames)
        return spans, left

    @property
    def spans(self) -> Spans:
        return self._chosen[0]

    @property
    def residuals(self) -> list[np.ndarray]:
        return self._chosen[1]

    def unexplained(self, field: int) -> float:
        """Return the share of a field's squared changes that is left in its residuals."""
        return float(
            np.nanmean(self.residuals[field] ** 2)
            / np.nanmean(over(self.spans.change, self._fields[field]) ** 2)
        )

    def squares(self, i: int, j: int) -> np.ndarray:
        """Return, for the inner spans, values whose mean is the integral of the process noise's covariance."""
        first, second = self.residuals[i], self.residuals[j]
        products = first[1:-1] * (second[:-2] + second[1:-1] + second[2:])
        return products - self._leak(i) * self.lengths * (i == j)

    def _leak(self, field: int) -> float:
        """Return the variance for each unit of time that the camera's noise adds by way of the drift."""
        return float(self._step * self._response[field] @ np.nan_to_num([own.value for own in self.cameras]))

    @property
    def lengths(self) -> np.ndarray:
        """The durations of the inner spans."""
        return self.spans.integral.sum(axis=1)[1:-1].reshape(-1, *[1] * (1 + len(self.scale)))

    def passed(self, field: int, own: bool = True) -> float:
        """Return how much of the fields' noises may reach one field through its drift, unseen within the steps."""
        levels = [np.nanmean(self.squares(k, k)) * (own or k != field) for k in range(len(self._rates))]
        # It is a twelfth for a linear drift. A third leaves room for doubt.
        return float(self._step**2 / self._gain * self._response[field] @ np.clip(levels, 0, None) / 3)

    def has_noise(self, field: int, errors: float = 4.0) -> bool:
        """Return whether the residuals add up like a noise. An error of the drift would add up faster."""
        e, total = self.residuals[field], level_of(self.squares(field, field))
        lasting = level_of(e[2:] * e[:-2]).value if len(e) > 2 else 0.0
        floor = (
            errors * total.error
            + self.passed(field, own=False)
            + np.mean(self._leak(field) * self.lengths) / 2
        )
        floor += _UNSEEN * np.nanmean(over(self.spans.change, self._fields[field]) ** 2)
        return bool(total.value > floor and (total.value > 4 * lasting or self.unexplained(field) > 0.05))

    def moments(self, i: int, j: int, rows: np.ndarray) -> Moments:
        """Return the conditions on a covariance, whose regressors are these rows of a table."""
        integrals = np.array([over(self.spans.integral, row)[1:-1] for row in rows])
        found = Moments(
            self.squares(i, j), integrals, np.array([over(self.spans.past, row)[:-2] for row in rows])
        )
        # These are the relative errors of the trapezoidal rule for a patch's faster parts, and of the grid's sums.
        cell = max(np.diff(bumps.points).mean() / bumps.width for bumps in self.scale)
        found.by_grid = found.design * (self.relaxation**2 / 4 + cell**2 / 24)
        return found


def scatters_of(drift: Drift, tables: Sequence[Table], known: Known, origin: Known) -> list[Scatter]:
    """Return the residuals at the finest scales that a step resolves, or at the one that it resolves best."""
    window, coefficients = drift.window, drift.coefficients(origin)
    weights = [(own(known, origin), own.rows) for own in coefficients]

    def rates(table: Table) -> list[np.ndarray]:
        zero = 0 * table.values[0]
        return [
            sum((c * table.values[row] for c, row in zip(*own, strict=True) if c), zero) for own in weights
        ]

    every = slice(
        None, None, min(window.values[0].size // _VALUES_FOR_A_RESPONSE + 1, len(window.times) // 2)
    )
    few = window._replace(
        values=tuple(own[:8, every].astype(float) for own in window.values), times=window.times[every]
    )
    scales, random = [table.scale for table in tables], np.random.default_rng(0)

    def disturbed(own: Window, sizes: np.ndarray) -> Window:
        pairs = zip(own.values, sizes, strict=True)
        return own._replace(
            values=tuple(values + size * random.normal(size=values.shape) for values, size in pairs)
        )

    def responses(own: Window) -> np.ndarray:
        """Return (scales, to, of), by adding a faint noise to each field in turn."""
        plain, found = [np.array(rates(table)) for table in tabulate(own, drift.columns, scales, origin)], []
        for sizes in np.diag(1e-4 * window.spreads()):
            moved = zip(tabulate(disturbed(own, sizes), drift.columns, scales, origin), plain, strict=True)
            gaps = (
                ((rates(table) - before) / sizes.max()).reshape(len(sizes), -1) for table, before in moved
            )
            found.append([np.nansum(gap**2, axis=1) / np.isfinite(gap).sum(axis=1).clip(1) for gap in gaps])
        return np.transpose(found, (1, 2, 0))

    response = responses(few)
    if (cameras := np.sqrt([known[camera_variance(u)] for u in window.fields])).any() and drift.is_rough:
        # The slope of a square at noisy data counts the square of that noise twice.
        response = (1.5 * response - 0.5 * responses(disturbed(few, cameras))).clip(0)
    each = zip(tables, response, strict=True)
    found = [Scatter(table, rates(table), own, window.times) for table, own in each]
    found = [own for own in found if np.isfinite(own.residuals[0][1:] + own.residuals[0][:-1]).any()] or found
    limit = max(_MOST_RELAXATION, 1.2 * min(own.relaxation for own in found))
    return [own for own in found if own.relaxation <= limit][:_SCALES]


def squared_tests(dim: int) -> tuple[Test, list[Test]]:
    """Return the test of a plain noise's variance, and those whose sum is a conserved one's."""
    return (SQUARE,) * dim, [tuple(SLOPE if k == axis else SQUARE for k in range(dim)) for axis in range(dim)]


def passed_share(scale: Scale, test: Test, spectrum: Any) -> float:
    """Return the mean of a squared spectrum over the wavenumbers that a test function holds."""
    frequencies, shares = zip(
        *(bumps.power(own) for bumps, own in zip(scale, test, strict=True)), strict=True
    )
    eigenvalues = functools.reduce(np.add.outer, [own**2 for own in frequencies])
    return float(np.sum(functools.reduce(np.multiply.outer, shares) * spectrum(eigenvalues) ** 2))


class Noise:
    """The terms of a model's noise, and the estimate of the unknowns that only they hold."""

    def __init__(self, drift: Drift, equations: Equations, keys: Sequence[Any]) -> None:
        self._window, self.keys, coordinates = drift.window, keys, equations.variables
        (plain, conserved), (square, slopes) = covariances_of(equations), squared_tests(len(coordinates))
        self.terms: dict[tuple[int, int], list[Term]] = {}
        for i, j in itertools.combinations_with_replacement(range(len(plain)), 2):
            parts = {square: plain[i][j].doit()} | dict.fromkeys(slopes, conserved[i][j].doit())
            if terms := terms_of(parts, keys, coordinates):
                self.terms[i, j] = terms
        self._columns: list[Column] = list(
            dict.fromkeys(own.column for terms in self.terms.values() for own in terms)
        )
        self._modes, self._formula = equations.modes, None
        if equations.spectrum:
            formula = equations.spectrum[0].replace(
                Eigenvalue, lambda _: sp.Dummy("eigenvalue", dummy_index=0)
            )
            self._symbols = [
                sp.Dummy("eigenvalue", dummy_index=0),
                *sp.ordered(equations.spectrum[0].free_symbols - set(coordinates)),
            ]
            self._formula = sp.lambdify(self._symbols, formula, dummify=True)

    def _share(self, scale: Scale, test: Test, known: Known) -> float:
        if (formula := self._formula) is not None:
            return passed_share(scale, test, lambda own: formula(own, *(known[p] for p in self._symbols[1:])))
        if (modes := self._modes) is not None and modes.spectrum:
            return passed_share(
                scale, test, lambda own: np.interp(own, modes.eigenvalues, modes.strengths, right=0)
            )
        return 1.0

    def blocks(self, scatters: Sequence[Scatter], origin: Known, unknowns: Unknowns) -> list[Block]:
        """Return the conditions of each entry of the covariance, one scale after another."""
        places, blocks = places_of(self._columns, origin), list[Block]()
        tests = {row: column.test for column, rows in places.items() for row in rows.tolist()}

        def function(own: Coefficients, scale: Scale, vector: np.ndarray) -> np.ndarray:
            known = unknowns.into(origin, vector)
            shares = {test: self._share(scale, test, known) for test in {tests[row] for row in own.rows}}
            return own(known, origin) * [shares[tests[row]] for row in own.rows]

        tables = tabulate(self._window, self._columns, [own.scale for own in scatters], origin)
        for scatter, table in zip(scatters, tables, strict=True):
            for pair, terms in self.terms.items():
                own = Coefficients(terms, places)
                blocks.append(
                    (
                        scatter.moments(*pair, table.values[own.rows]),
                        functools.partial(function, own, scatter.scale),
                    )
                )
        return blocks

    def estimate(self, scatters: Sequence[Scatter], known: Known) -> Solution:
        """A spectrum shows only across scales. Anything else shows best at the finest."""
        unknowns = Unknowns(self.keys, known)
        used = scatters if self._formula and set(self._symbols) & set(self.keys) else scatters[:1]

        def step(origin: Known) -> Solution:
            return solve(self.blocks(used, origin, unknowns), unknowns.vector(origin))

        if any(term.change_of is not None for terms in self.terms.values() for term in terms):
            known = relinearised(step, unknowns, known)
        found = solve(blocks := self.blocks(used, known, unknowns), unknowns.vector(known))
        levels = [level_of(scatter.squares(i, j)) for scatter in used for i, j in self.terms]
        last = zip(self.terms, levels[-len(self.terms) :], strict=True)
        if all(level.value > 3 * level.error for (i, j), level in last if i == j):
            return found
        # A size near zero has no slope. Its error is then half of the way to where the variance is two errors higher.
        for (moments, _), level in zip(blocks, levels, strict=True):
            moments.target = moments.target + moments.projected(
                np.full(moments.shape, 2 * level.error + max(-level.value, 0))
            )
        higher = solve(blocks, unknowns.vector(known))
        errors = abs(abs(higher.vector) - abs(found.vector)) / 2
        return found._replace(root=np.diag(errors), loose=higher.loose)

    def excess(self, scatter: Scatter, known: Known) -> list[Level]:
        """Return, for each entry, the covariance that is observed at this scale over the model's."""
        found = []
        for moments, function in self.blocks([scatter], known, Unknowns((), known)):
            observed = np.where(moments.valid, moments.residuals(0 * function(np.empty(0))), np.nan)
            expected = observed - moments.residuals(function(np.empty(0)))
            found.append(level_of(observed.reshape(moments.shape), expected.reshape(moments.shape)))
        return found
