"""Whether short waves grow without limit under the linear part of an equation."""

import itertools
from collections.abc import Mapping

import numpy as np

from sdelang.derive.fields.terms import Form
from sdelang.language.axes import Axis

# For each linear form, its coefficient at many points.
Coefficients = Mapping[Form, np.ndarray]


def by_orders(coefficients: Coefficients, field: int) -> dict[tuple[int, ...], np.ndarray]:
    """Return the coefficient of each derivative of a field in its own drift, leaving aside slopes of coefficients."""
    found: dict[tuple[int, ...], np.ndarray] = {}
    for form, values in coefficients.items():
        if form.trial is not None and form.of == form.to == field:
            orders = tuple(np.add(form.test, form.trial).tolist())
            found[orders] = found.get(orders, 0) + values
    return found


def negative_diffusivity(
    coefficients: Coefficients, axes: tuple[Axis, ...], points: list[np.ndarray]
) -> str | None:
    """Return a sentence on where a single field's diffusivity is negative, if it is anywhere."""
    found, dim = by_orders(coefficients, 0), len(axes)
    # Higher derivatives decide for themselves, as in the Kuramoto–Sivashinsky equation.
    if max(map(sum, found), default=0) != 2:
        return None
    tensor, units = np.zeros((len(points[0]), dim, dim)), np.eye(dim, dtype=int)
    for i, j in itertools.product(range(dim), repeat=2):
        tensor[:, i, j] = found.get(tuple((units[i] + units[j]).tolist()), 0) / (2 - (i == j))
    least = np.linalg.eigvalsh(np.nan_to_num(tensor))[:, 0]
    if least.min() >= -1e-12 * abs(tensor).max():
        return None
    worst = np.argmin(least)
    place = ", ".join(f"{a.symbol} = {x[worst]:.3g}" for a, x in zip(axes, points, strict=True))
    return (
        f"The diffusivity is negative in {np.mean(least < 0):.1%} of the domain, down to {least.min():.3g} "
        f"at {place}. The equation is ill-posed there: solutions grow faster the more modes are kept."
    )


def growing_waves(coefficients: Coefficients, axes: tuple[Axis, ...], fields: int) -> str | None:
    """Return a sentence if, with the coefficients at their means, ever shorter waves along an axis grow ever faster."""
    for k, axis in enumerate(axes):
        waves, symbol = np.array([1e4, 1e5]) * np.pi / axis.length, np.zeros((2, fields, fields), complex)
        for form, values in coefficients.items():
            if form.trial is not None and (order := form.test[k] + form.trial[k]) == sum(
                form.test + form.trial
            ):
                symbol[:, form.to, form.of] += np.nan_to_num(values).mean() * (1j * waves) ** order
        rates = np.linalg.eigvals(symbol)
        longer, shorter = rates.real.max(axis=1)
        if shorter > 3 * longer > 1e-9 * abs(rates[0]).max():
            return (
                f"The equation is ill-posed: the shorter a wave along {axis.symbol}, the faster it grows. "
                "Check the signs of the highest derivatives."
            )
    return None
