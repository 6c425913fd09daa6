"""The simulations' random numbers, as arrays."""

import numbers
import secrets
from typing import Any

import numpy as np

from sdelang.codegen.kernel import LANES
from sdelang.codegen.runtime import loader
from sdelang.errors import SimulationError

# The generator fills whole vectors, and may write this many rows past the last one wanted.
SPARE_ROWS = 8 * LANES
# No path reaches this counter by stepping, so it is free for the starting point.
_START_COUNTER = -1


def key_from(seed: Any) -> int:
    """The generator's 64-bit key: a whole number itself, one drawn from NumPy's seeds, or a fresh one for None."""
    if seed is None:
        return secrets.randbits(64)
    if isinstance(seed, np.random.SeedSequence):
        return int(seed.generate_state(1, np.uint64)[0])
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**64, dtype=np.uint64))
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**64:
        raise SimulationError(
            f"seed must be None, a whole number from 0 to 2**64 - 1, or a NumPy Generator or SeedSequence; "
            f"got {seed!r}."
        )
    return int(seed)


def bits(key: int, counter: int, first_path: int, paths: int) -> np.ndarray:
    """Philox's output for each path at one counter, as (2, paths) halves."""
    halves = loader.aligned_zeros(2, paths + LANES)
    loader.routine("noise", "draw_bits")(halves[0], halves[1], key, counter, first_path, paths)
    return halves.view(np.uint64)[:, :paths]


def starting_uniforms(key: int, paths: int) -> np.ndarray:
    """One number in (0, 1) for each path, independent of its noise."""
    return ((bits(key, _START_COUNTER, 0, paths)[0] >> np.uint64(12)) + 0.5) * 2.0**-52


def normals(key: int, paths: int, first_draw: int, draws: int) -> np.ndarray:
    """The (draws, paths) standard normals that a simulation with this key uses."""
    # A few paths are filled one by one, and so need no room for a whole vector.
    width, skipped = -(-paths // LANES) * LANES if 2 * paths > LANES else paths, first_draw % 2
    buffer = loader.aligned_zeros(draws + skipped + SPARE_ROWS, width)
    fill = loader.routine("noise", "draw_normals")
    fill(buffer, width, 0, paths, first_draw - skipped, draws + skipped, key, 0)
    return buffer[skipped : skipped + draws, :paths]
