"""Routines that fill a buffer with the noise of a block of paths.

Both write draw j of path p to buffer[j * width + p], and take the same arguments, so a
generated kernel calls either. Draws 2n and 2n + 1 of a path come from counter (n, path).
"""

from collections.abc import Sequence

from sdelang.codegen.kernel import LANES
from sdelang.codegen.simd import philox
from sdelang.codegen.simd.memory import load, store
from sdelang.codegen.simd.tracing import Array, Doubles, Index, Integer, straight_line
from sdelang.codegen.simd.vector import Vector

# Along a path, several registers at once: ten rounds and a logarithm are one long chain of dependencies.
_WIDE = 4 * LANES


def _counters(
    key: Index, pair: Index, path: Index, pairs: Sequence[int], paths: Sequence[int]
) -> list[Vector]:
    keys, low, high = (Vector.broadcast(key.builder, n.value, len(pairs)) for n in (key, pair, path))
    return [keys, low + pairs, high + paths]


def _loaded(buffer: Array, at: Index) -> Vector:
    """A plain vector, in which nothing is fused."""
    return Vector(buffer.builder, load(buffer, at).value)


@straight_line()
def _radii(buffer: Array, at: Index) -> None:
    store(buffer, at, philox.radius_from(_loaded(buffer, at).bits()))


@straight_line()
def _turned(buffer: Array, first: Index, second: Index) -> None:
    pair = philox.normal_pair(_loaded(buffer, first), _loaded(buffer, second).bits())
    for at, normals in zip((first, second), pair, strict=True):
        store(buffer, at, normals)


@straight_line()
def _along_path(buffer: Array, at: Index, width: Index, key: Index, pair: Index, path: Index) -> None:
    first, second = philox.random_bits(*_counters(key, pair, path, range(_WIDE), [0] * _WIDE))
    for parity, normals in enumerate(philox.normal_pair(philox.radius_from(first), second)):
        store(buffer, at + width * parity, normals, width * 2)


@straight_line()
def _bits(low: Array, high: Array, at: Index, apart: Index, key: Index, counter: Index, path: Index) -> None:
    halves = philox.random_bits(*_counters(key, counter, path, [0] * LANES, range(LANES)))
    store(low, at, halves[0].from_bits())
    store(high, at + apart, halves[1].from_bits())


def draw_normals(
    buffer: Doubles,
    width: Integer,
    first_path: Integer,
    paths: Integer,
    first_draw: Integer,
    draws: Integer,
    key: Integer,
    given: Doubles,
) -> None:
    """`first_draw` is even, and the buffer has 2 * _WIDE spare rows."""
    first_pair, pairs = first_draw >> 1, (draws + 1) >> 1
    if 2 * paths > LANES:
        # Three short loops keep their values in sixteen registers, where one long one would not.
        for pair in range(pairs):
            row = 2 * pair * width
            for path in range(0, paths, LANES):
                _bits(buffer, buffer, row + path, width, key, first_pair + pair, first_path + path)
        for row in range(0, 2 * pairs * width, 2 * width):
            for at in range(row, row + paths, LANES):
                _radii(buffer, at)
        for row in range(0, 2 * pairs * width, 2 * width):
            for at in range(row, row + paths, LANES):
                _turned(buffer, at, at + width)
    else:
        # Too few paths to fill a vector, so the lanes run along time.
        for path in range(paths):
            for pair in range(0, pairs, _WIDE):
                _along_path(buffer, 2 * pair * width + path, width, key, first_pair + pair, first_path + path)


def copy_given(
    buffer: Doubles,
    width: Integer,
    first_path: Integer,
    paths: Integer,
    first_draw: Integer,
    draws: Integer,
    draws_per_path: Integer,
    given: Doubles,
) -> None:
    for path in range(paths):
        start = (first_path + path) * draws_per_path + first_draw
        for draw in range(draws):
            buffer[draw * width + path] = given[start + draw]


def draw_bits(
    low: Doubles, high: Doubles, key: Integer, counter: Integer, first_path: Integer, paths: Integer
) -> None:
    """The raw 128 bits of one counter, for each path."""
    for path in range(0, paths, LANES):
        _bits(low, high, path, 0, key, counter, first_path + path)
