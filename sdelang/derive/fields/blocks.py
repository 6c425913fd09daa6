"""Linear terms with constant coefficients, as a small block for each wavenumber."""

from collections.abc import Sequence

import numpy as np

from sdelang.derive.fields.terms import Form
from sdelang.language.modes import Modes


def keeps_wavenumbers(form: Form, fields: Sequence[Modes]) -> bool:
    """Return whether the form, with a constant coefficient, maps each mode to those of the same wavenumber."""
    assert form.trial is not None
    orders, axes = np.add(form.test, form.trial), fields[form.of].axes
    return fields[form.of] is fields[form.to] and all(
        order % 2 == 0 or axis.boundary == "periodic" for order, axis in zip(orders, axes, strict=True)
    )


class Blocks:
    """The states that some forms couple: those of different fields, and the sine and cosine of one frequency.

    Where there are none, operators are vectors. A slot whose mode is not kept stays empty.
    """

    def __init__(self, fields: Sequence[Modes], forms: Sequence[Form], correlated: bool) -> None:
        self._fields, count, dim = fields, len(fields[0]), len(fields[0].axes)
        odd = [
            k for k in range(dim) if any(form.trial and (form.test[k] + form.trial[k]) % 2 for form in forms)
        ]
        coupled = correlated or any(form.of != form.to for form in forms)
        self._odd, self._waves = odd, 2 ** len(odd)
        self.width = self._waves * (len(fields) if coupled else 1)
        blocks, slots = [], []
        for field, modes in enumerate(fields):
            indices = modes.indices.copy()
            cosines = (1 - indices[:, odd] % 2) @ 2 ** np.arange(len(odd))[::-1]
            indices[:, odd] = (indices[:, odd] + 1) // 2
            own = np.unique(np.ravel_multi_index(tuple(indices.T), modes.counts), return_inverse=True)[1]
            blocks.append(own + (0 if coupled else field * count))
            slots.append(cosines + (field * self._waves if coupled else 0))
        self._block, self._slot = (
            np.unique(np.concatenate(blocks), return_inverse=True)[1],
            np.concatenate(slots),
        )
        self._members = np.full((self._block.max() + 1, self.width), -1)
        self._members[self._block, self._slot] = np.arange(len(self._block))

    @property
    def layout(self) -> tuple[np.ndarray, ...] | None:
        """Each state's block and slot, and for each slot the state's partner there."""
        partners = np.ascontiguousarray(self._members[self._block].T.clip(0))
        return None if self.width == 1 else (self._block, self._slot, partners)

    def _placed(self, values: np.ndarray, of: int, to: int, flips: int = 0) -> np.ndarray:
        count = len(values)
        own = slice(of * count, (of + 1) * count)
        if self.width == 1:
            return np.concatenate([values * (field == of) for field in range(len(self._fields))])
        block, slot = self._block[own], self._slot[own]
        target = (slot ^ flips) + (to - of) * self._waves
        matrix = np.zeros((len(self._members), self.width, self.width))
        matrix[block, target, slot] = values * (self._members[block, target] >= 0)
        return matrix

    def of_form(self, form: Form) -> np.ndarray:
        """Return the operator of a form with the coefficient 1."""
        assert form.trial is not None
        modes, flips = self._fields[form.of], 0
        values = np.ones(len(modes))
        for k, (axis, order) in enumerate(zip(modes.axes, np.add(form.test, form.trial), strict=True)):
            index = modes.indices[:, k]
            values *= (-1.0) ** (order // 2) * axis.frequency(index) ** order
            if order % 2:
                values *= 2 * (index % 2) - 1
                flips += 2 ** self._odd[::-1].index(k)
        return self._placed(values, form.of, form.to, flips)

    def of_pair(self, of: int, to: int) -> np.ndarray:
        """Return the operator that takes each mode of one field to the same mode of another."""
        return self._placed(np.ones(len(self._fields[0])), of, to)

    def by_column(self, values: np.ndarray) -> np.ndarray:
        """Return a value for each state in the shape that scales the columns of an operator."""
        return values if self.width == 1 else values[self._members.clip(0)][:, None]

    def eigenvalues(self, operator: np.ndarray) -> np.ndarray:
        if self.width == 1:
            return operator
        # An empty slot repeats the fastest decay of its block, in place of a false zero.
        empty = (self._members < 0) * operator.diagonal(0, 1, 2).min(axis=1, keepdims=True)
        return np.linalg.eigvals(operator + empty[..., None] * np.eye(self.width)).ravel()
