"""The probability current, projected on a few vector fields w.

The data give each mean current J = ⟨w ∘ ẋ⟩ and the matrix G = ⟨wᵀ D w⟩, with D = Σ/2. The local mean velocity is then
D Σₐ (G⁻¹J)ₐ wₐ, and JᵀG⁻¹J is the entropy production that those fields can see.
It is the projection of Frishman and Ronceray, Phys. Rev. X 10, 021009.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sdelang.analysis.closed_forms import is_linear
from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError, ModelError
from sdelang.language.model import Model
from sdelang.simulation.evaluate import coefficients

_BLOCKS, _FEWEST_STEPS, _SAMPLE, _VALUES_AT_ONCE = 40, 80, 40_000, 1 << 22


def require_overdamped(model: Model, verb: str) -> None:
    equations = model._template
    if equations.jumps:
        raise ModelError(f"{verb} is not supported for a model with jumps.")
    if silent := [
        x.name for x, row in zip(model.state, equations.loading, strict=True) if all(own == 0 for own in row)
    ]:
        raise ModelError(
            f"{verb} is not supported where a state has no noise of its own, as {silent[0]} has: a velocity changes "
            "sign when time is reversed, and the model does not say which states do."
        )


class Fields:
    """Each axis times each product of a few powers or waves of the states; and the force Σ⁻¹f itself."""

    def __init__(self, model: Model, sample: np.ndarray) -> None:
        self.model, dim = model, sample.shape[1]
        self._centres, self._scales = sample.mean(axis=0), sample.std(axis=0) + 1e-300
        self.periods = np.array([float(box[1] - box[0]) if box else np.inf for box in model._template.boxes])
        self._linear = is_linear(model)
        self._degree = 1 if self._linear or dim > 5 else 3 if dim < 3 else 2
        self.size = len(self.features(sample[:1])[0]) * dim + (not self._linear)
        self._usual = coefficients(model, sample[:1000], np.zeros(len(sample[:1000]))).covariance.mean(axis=0)

    def features(self, points: np.ndarray) -> np.ndarray:
        factors = []
        for values, centre, scale, period in zip(
            points.T, self._centres, self._scales, self.periods, strict=True
        ):
            angles = 2 * np.pi * values / period
            factors += [(values - centre) / scale] if np.isinf(period) else [np.cos(angles), np.sin(angles)]
        choices = (
            own
            for n in range(self._degree + 1)
            for own in itertools.combinations_with_replacement(factors, n)
        )
        return np.column_stack([math.prod(own, start=np.ones(len(points))) for own in choices])

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fields as (points, fields, dim), and D."""
        drift, covariance = coefficients(self.model, points, np.zeros(len(points)))
        fields = np.einsum("na,ij->naij", self.features(points), np.diag(1 / self._scales)).reshape(
            len(points), -1, points.shape[1]
        )
        if self._linear:
            return fields, covariance / 2
        # Where a fitted Σ vanishes, the force itself would be all noise.
        force = np.einsum(
            "nij,nj->ni", np.linalg.pinv(covariance + 0.05 * self._usual, hermitian=True), drift
        )
        return np.concatenate([fields, force[:, None]], axis=1), covariance / 2


class Currents(NamedTuple):
    fields: Fields
    sample: np.ndarray
    durations: np.ndarray  # of the blocks of time
    currents: np.ndarray  # (blocks, fields): J in each
    metrics: np.ndarray  # (blocks, fields, fields): G in each

    @property
    def shares(self) -> np.ndarray:
        return self.durations / self.durations.sum()

    @property
    def inverse(self) -> np.ndarray:
        metric = np.tensordot(self.shares, self.metrics, 1)
        scales = 1 / np.sqrt(abs(metric.diagonal()) + 1e-300)
        return (
            np.linalg.pinv(metric * scales * scales[:, None], 1e-9, hermitian=True) * scales * scales[:, None]
        )

    @property
    def weights(self) -> np.ndarray:
        return self.inverse @ (self.shares @ self.currents)

    def velocity(self, points: np.ndarray) -> np.ndarray:
        fields, diffusion = self.fields.at(points)
        return np.einsum("nij,nj->ni", diffusion, self.weights @ fields)


def _pieces(rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    yield from np.array_split(rows, len(rows) * width // _VALUES_AT_ONCE + 1)


def currents_of(model: Model, data: Trajectories) -> Currents:
    data = data._particles_as_paths()
    states, steps = data._rows[:, list(match_columns(model._names, data))], np.diff(data._row_times())
    whole = ~np.isnan(states).any(axis=1)
    usable = whole[1:] & whole[:-1]
    usable[data._ends[:-1] - 1] = False
    if len(rows := np.flatnonzero(usable)) < _FEWEST_STEPS:
        raise DataError(f"A current needs at least {_FEWEST_STEPS} increments; these data have {len(rows)}.")
    sample = states[rows[:: len(rows) // _SAMPLE + 1]]
    fields, durations, currents, metrics = Fields(model, sample), [], [], []
    finite = np.isfinite(fields.periods)
    for block in np.array_split(rows, _BLOCKS):
        current, metric = np.zeros(fields.size), np.zeros((fields.size,) * 2)
        for some in _pieces(block, fields.size * states.shape[1]):
            changes = states[some + 1] - states[some]
            changes[:, finite] -= fields.periods[finite] * np.rint(
                changes[:, finite] / fields.periods[finite]
            )
            # At the midpoint, a step and its reverse cancel. So equilibrium gives zero at any step.
            own, diffusion = fields.at(states[some] + changes / 2)
            current += np.einsum("nai,ni->a", own, changes)
            metric += np.tensordot(own @ diffusion * steps[some, None, None], own, ((0, 2), (0, 2)))
        durations.append(steps[block].sum())
        currents.append(current / durations[-1])
        metrics.append(metric / durations[-1])
    return Currents(fields, sample, *map(np.array, (durations, currents, metrics)))
