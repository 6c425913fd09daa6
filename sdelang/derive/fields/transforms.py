"""Between modes and a tensor grid. Exported modules carry copies, so these take arrays and tensors alike."""

from typing import Any


def along_axes(values: Any, matrices: Any) -> Any:
    """Each row of `values` is a flattened tensor. Multiply each of its axes by one of the matrices."""
    for matrix in matrices:
        turned = values.reshape(len(values), len(matrix), -1).swapaxes(1, 2)
        values = (turned.reshape(-1, len(matrix)) @ matrix).reshape(len(values), -1)
    return values


def on_grid(state: Any, grid: Any) -> Any:
    """The derivatives of the field that `grid` was made for, each as (rows, points)."""
    padded = state[:, grid.source] * grid.present
    return [along_axes(padded, matrices) for matrices in grid.synthesis]


def in_modes(fluxes: Any, grid: Any, state: Any) -> Any:
    """The coefficients of the drift that these fluxes make. A flux may be the same for all rows or points."""
    everywhere = 0 * state[:, :1] + 0 * grid.places[0]
    parts = [along_axes(flux + everywhere, own) for flux, own in zip(fluxes, grid.analysis, strict=True)]
    return sum(parts[1:], parts[0])[:, grid.target]
