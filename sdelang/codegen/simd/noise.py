"""Routines that fill a buffer with the noise of a block of paths.

Both write draw j of path p to buffer[j * width + p], and take the same arguments, so a
generated kernel calls either. Draws 2n and 2n + 1 of a path come from counter (n, path).
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sdelang.codegen.kernel import LANES
from sdelang.codegen.simd import philox
from sdelang.codegen.simd.lanes import Doubles, Integer, Lanes
from sdelang.codegen.simd.memory import store, store_strided
from sdelang.codegen.simd.vector import Vector

_Spread = Callable[[ir.IRBuilder, ir.Value], Vector]


def _generator(emit: Callable[..., Sequence[Vector]], pairs: _Spread, paths: _Spread) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        key, pair, path = values
        drawn = emit(Vector.broadcast(builder, key), pairs(builder, pair), paths(builder, path))
        return context.make_tuple(builder, signature.return_type, [v.value for v in drawn])

    signature = types.UniTuple(Lanes, 2)(Integer, Integer, Integer)
    return intrinsic(lambda typing, key, pair, path: (signature, lower))


_across_paths = _generator(philox.normal_pair, Vector.broadcast, Vector.counting)
_along_path = _generator(philox.normal_pair, Vector.counting, Vector.broadcast)
_bits = _generator(
    lambda *arguments: [half.from_bits() for half in philox.random_bits(*arguments)],
    Vector.broadcast,
    Vector.counting,
)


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
    """`first_draw` is even, and the buffer has 2 * LANES spare rows."""
    first_pair, pairs = first_draw >> 1, (draws + 1) >> 1
    if 2 * paths > LANES:
        for pair in range(pairs):
            for path in range(0, paths, LANES):
                even, odd = _across_paths(key, first_pair + pair, first_path + path)
                store(buffer, 2 * pair * width + path, even)
                store(buffer, (2 * pair + 1) * width + path, odd)
    else:
        # Too few paths to fill a vector, so the lanes run along time.
        for path in range(paths):
            for pair in range(0, pairs, LANES):
                even, odd = _along_path(key, first_pair + pair, first_path + path)
                store_strided(buffer, 2 * pair * width + path, 2 * width, even)
                store_strided(buffer, (2 * pair + 1) * width + path, 2 * width, odd)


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
        first, second = _bits(key, counter, first_path + path)
        store(low, path, first)
        store(high, path, second)
