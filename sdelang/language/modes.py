"""The eigenfunctions that an SPDE keeps, and the strength of the noise in each."""

import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.axes import Axis
from sdelang.language.field_noise import Eigenvalue
from sdelang.language.spaces.space import whole_number
from sdelang.memory import shortfall

_BYTES_FOR_A_MODE = 2000


@dataclass(frozen=True)
class Modes:
    """Products of one eigenfunction along each axis, by rising eigenvalue."""

    axes: tuple[Axis, ...]
    wanted: (
        int | tuple[int, ...] | None
    )  # the lowest so many, or so many along each axis. A local fit needs none
    spectrum: tuple[float, ...] | None = None

    @functools.cached_property
    def indices(self) -> np.ndarray:
        """(modes, axes): which function each mode has along each axis."""
        if isinstance(self.wanted, tuple):
            return self._by_eigenvalue(self.wanted)
        total = len(self)
        reach = min(axis.frequency(1) for axis in self.axes)
        while True:
            # Every mode with a frequency up to `reach` lies in this box.
            box = self._by_eigenvalue([int(reach * axis.length / math.pi) + 2 for axis in self.axes])
            if np.count_nonzero(self._eigenvalues(box) <= reach**2) >= total:
                return box[:total]
            reach *= 1.3

    def _by_eigenvalue(self, counts: Sequence[int]) -> np.ndarray:
        box = np.indices(counts).reshape(len(counts), -1).T
        values = self._eigenvalues(box)
        # Rounded, so that equal eigenvalues keep the order of their indices.
        return box[np.argsort(np.round(np.log(values + 1e-300), 11), kind="stable")]

    def _eigenvalues(self, indices: np.ndarray) -> np.ndarray:
        return np.sum(
            [axis.frequency(own) ** 2 for axis, own in zip(self.axes, indices.T, strict=True)], axis=0
        )

    @functools.cached_property
    def eigenvalues(self) -> np.ndarray:
        """λ, with Δh = −λh."""
        return self._eigenvalues(self.indices)

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        if self.wanted is None:
            example = 64 if len(self.axes) == 1 else (64,) * len(self.axes)
            raise ModelError(
                f"This SPDE has no modes, which only a fit to sl.Frames can do without. "
                f"Declare it with modes={example}."
            )
        return math.prod(self.wanted) if isinstance(self.wanted, tuple) else self.wanted

    @functools.cached_property
    def counts(self) -> tuple[int, ...]:
        """How many functions are in use along each axis."""
        return tuple((self.indices.max(axis=0) + 1).tolist())

    @functools.cached_property
    def places(self) -> np.ndarray:
        """Where each mode lies in the flattened tensor of all products of those functions."""
        return np.ravel_multi_index(tuple(self.indices.T), self.counts)

    @property
    def strengths(self) -> np.ndarray:
        """q."""
        return np.ones(len(self)) if self.spectrum is None else np.array(self.spectrum)

    def function(self, mode: int) -> sp.Expr:
        return sp.Mul(
            *(axis.function(k) for axis, k in zip(self.axes, self.indices[mode].tolist(), strict=True))
        )


@functools.lru_cache(maxsize=32)
def on_axes(modes: Modes, axes: tuple[Axis, ...]) -> Modes:
    """Return as many modes for another field. They are the same object if its conditions are of the same kinds."""
    same = [axis.boundary for axis in axes] == [axis.boundary for axis in modes.axes]
    return modes if same else Modes(axes, modes.wanted, modes.spectrum)


def spectrum_formula(spectrum: Any, x: sp.Symbol, needed: bool) -> sp.Expr | None:
    """Return the spectrum as an expression if it has parameters, or if that is `needed` for lack of modes."""
    try:
        formula = sp.sympify(spectrum(Eigenvalue(x)), strict=True) if callable(spectrum) else None
    except (TypeError, ValueError, AttributeError, LookupError):
        formula = None
    if not isinstance(formula, sp.Expr):
        if needed and spectrum is not None:
            raise ModelError(
                "Without modes=, spectrum must be a function that sympy can follow, such as "
                "lambda eigenvalue: sympy.exp(-eigenvalue)."
            )
        return None
    return formula if needed or formula.free_symbols - {x} else None


def read_modes(axes: tuple[Axis, ...], modes: Any, spectrum: Any) -> Modes:
    if modes is None:
        return Modes(axes, None)
    listed = np.iterable(modes) and not isinstance(modes, str)
    counts = tuple(whole_number(count, "modes", 1) for count in (modes if listed else [modes]))
    if listed and len(counts) != len(axes):
        raise ModelError(f"modes is a total, or one count for each of the {len(axes)} axes; got {modes!r}.")
    if too_large := shortfall(float(_BYTES_FOR_A_MODE * math.prod(counts))):
        raise ModelError(f"{math.prod(counts):,} modes are too many: they take {too_large}. Use fewer modes.")
    white = Modes(axes, counts if len(counts) > 1 else counts[0])
    return (
        white if spectrum is None else Modes(axes, white.wanted, _read_spectrum(spectrum, white.eigenvalues))
    )


def _read_spectrum(spectrum: Any, eigenvalues: np.ndarray) -> tuple[float, ...]:
    try:
        with np.errstate(all="ignore"):
            values = _applied(spectrum, eigenvalues) if callable(spectrum) else spectrum
        strengths = np.broadcast_to(np.array(values, dtype=float), eigenvalues.shape)
    except (TypeError, ValueError):
        raise ModelError(
            f"spectrum must be {len(eigenvalues)} numbers, one for each mode, or a function from eigenvalues to "
            "numbers. With parameters, write it in sympy's functions."
        ) from None
    if len(faults := np.flatnonzero(~np.isfinite(strengths) | (strengths < 0))):
        k = faults[0]
        raise ModelError(
            f"spectrum is {strengths[k]} for mode {k}, whose eigenvalue is {eigenvalues[k]:g}. It must be finite and "
            "not negative. For a power law, write lambda eigenvalue: (1 + eigenvalue)**-0.5."
        )
    return tuple(strengths.tolist())


def _applied(function: Any, eigenvalues: np.ndarray) -> Any:
    """It may be written for arrays, or with math or sympy for one number."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return np.array(function(eigenvalues.copy()), dtype=float)
    except (TypeError, ValueError, AttributeError):
        return [function(value) for value in eigenvalues]
