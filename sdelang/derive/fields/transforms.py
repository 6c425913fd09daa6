"""Between modes and a tensor grid. Exported modules carry copies, so these take arrays and tensors alike."""

from typing import Any

import numpy as np


def wave_matrix(frequencies: Any, turns: Any, heights: Any, offsets: Any, weights: Any = None) -> Any:
    """Return the waves' values as (waves, points), or with `weights` the quadrature against them as (points, waves)."""
    angles = np.outer(frequencies, offsets) + np.array(turns)[:, None] * (np.pi / 2)
    values = np.array(heights)[:, None] * np.cos(angles)
    return values if weights is None else (values * np.array(weights)).T


def along_axes(values: Any, matrices: Any) -> Any:
    """Each row of `values` is a flattened tensor. Multiply each of its axes by one of the matrices."""
    for matrix in matrices:
        turned = values.reshape(len(values), len(matrix), -1).swapaxes(1, 2)
        values = (turned.reshape(-1, len(matrix)) @ matrix).reshape(len(values), -1)
    return values


def on_grid(state: Any, grid: Any) -> Any:
    """The derivatives of the fields that `grid` was made for, each as (rows, points)."""
    padded = {field: state[:, grid.source[field]] * grid.present[field] for field in set(grid.reads)}
    return [along_axes(padded[field], own) for field, own in zip(grid.reads, grid.synthesis, strict=True)]


def in_modes(fluxes: Any, grid: Any, state: Any, xp: Any = np) -> Any:
    """The coefficients of the drift that these fluxes make. A flux may be the same for all rows or points."""
    everywhere, fields = 0 * state[:, :1] + 0 * grid.places[0], []
    for field, target in enumerate(grid.target):
        chosen = (k for k, own in enumerate(grid.writes) if own == field)
        parts = [along_axes(fluxes[k] + everywhere, grid.analysis[k]) for k in chosen]
        fields.append(sum(parts[1:], parts[0])[:, target] if parts else 0 * state[:, : len(target)])
    return fields[0] if len(fields) == 1 else xp.concatenate(fields, 1)
