"""What the trajectories of molecular dynamics share: atoms in a periodic box."""

import numpy as np
import pandas as pd

from sdelang.data.cells import Table


def as_particles(
    atoms: pd.DataFrame,
    time: str,
    frames: np.ndarray,
    cells: np.ndarray | None,
    wrapped: np.ndarray,
    source: str,
    program: str,
) -> Table:
    """Return the table of unwrapped positions.

    `atoms` is in order of time, with the columns id, x, y and perhaps z and run, and `frames` numbers the frame of each
    row. For each frame, `cells` holds the edge vectors of the box, and `wrapped` which coordinates are kept inside it.
    """
    axes, notes = [axis for axis in "xyz" if axis in atoms], []
    if cells is not None:
        notes.append("in a box of " + " × ".join(f"{edge:.6g}" for edge in np.linalg.norm(cells[0], axis=1)))
    if cells is not None and wrapped.any():
        positions = atoms.reindex(columns=list("xyz"), fill_value=0.0).to_numpy(float, copy=True)
        tracks = atoms.groupby([name for name in ("run", "id") if name in atoms]).ngroup().to_numpy()
        if count := _unwrap(positions, tracks, frames, cells, wrapped):
            notes.append(f"unwrapped at {count:,} crossing(s) of its faces")
        atoms[axes] = positions[:, : len(axes)]
    spent = frozenset(k for k, name in enumerate(atoms) if name not in (*axes, time, "run"))
    return Table(atoms, source, "row", program=program, notes=tuple(notes), spent=spent, members="id")


def _unwrap(
    positions: np.ndarray, tracks: np.ndarray, frames: np.ndarray, cells: np.ndarray, wrapped: np.ndarray
) -> int:
    """Make each step the shortest that its own frame's box allows, in place, and return the number of crossings.

    Adding up steps keeps them true where the box breathes, or flips under shear.
    """
    order = np.argsort(tracks, kind="stable")
    follows = np.diff(tracks[order]) == 0
    before, after = order[:-1][follows], order[1:][follows]
    steps, inverses = positions[after] - positions[before], np.linalg.inv(cells)
    either = wrapped[frames[before]] | wrapped[frames[after]]
    crossings = np.rint(sum(steps[:, [k]] * inverses[frames[after], k] for k in range(3))) * either
    crossed = np.flatnonzero(crossings.any(axis=1))
    shifts = np.zeros_like(positions)
    shifts[after[crossed]] = np.einsum("ni,nij->nj", crossings[crossed], cells[frames[after[crossed]]])
    positions -= pd.DataFrame(shifts).groupby(tracks).cumsum().to_numpy()
    return int(np.count_nonzero(crossings))
