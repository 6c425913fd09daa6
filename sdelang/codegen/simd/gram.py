"""Weighted sums of products of rows: the normal equations of models too large to unroll.

`rows` holds one row of `width` values for each weight and basis function. Each of the `tasks`
is a run of integers in `plan`, and adds one matrix into `sums`.
"""

import itertools
from typing import Any

from sdelang.codegen.kernel import LANES
from sdelang.codegen.processor import registers
from sdelang.codegen.simd.blocks import folded, on_the_stack
from sdelang.codegen.simd.memory import add_total, lane_totals, load, spread, store
from sdelang.codegen.simd.tracing import Array, Doubles, Index, Integer, Integers, straight_line
from sdelang.codegen.simd.vector import Vector

# A dense tile's totals must all stay in registers, at the processor's own width.
_WIDTH, _ROWS, _COLUMNS = registers().width, 4, min(registers().free // 4, 4)
_make_tile = on_the_stack(_ROWS * _COLUMNS + LANES)
_SHORTEST_RUN = 3
_TILE = list(itertools.product(range(4), repeat=2))


@straight_line(len(_TILE))
def _empty_tile(rows: Array) -> list[Vector]:
    return [spread(0.0, rows)] * len(_TILE)


def _tile_adder(rows_in_tile: int) -> Any:
    """Adds `count` lanes of one vector of points to a tile of 16 sums."""
    places = list(itertools.product(range(rows_in_tile), range(len(_TILE) // rows_in_tile)))

    def add(
        tile: list[Vector], rows: Array, width: Index, weight: Index, left: Index, right: Index, count: Index
    ) -> list[Vector]:
        weights = (spread(count, rows) > range(LANES)).where(load(rows, weight), 0.0)
        products = (
            load(rows, left + width * i) * (weights * load(rows, right + width * j)) for i, j in places
        )
        return [total + product for total, product in zip(tile, products, strict=True)]

    return straight_line(len(_TILE))(add)


_add_part_of_square = _tile_adder(4)
_add_part_of_column = _tile_adder(16)


@straight_line()
def _store_tile(tile: list[Vector], rows: Array, at: Index) -> None:
    for first in range(0, len(tile), LANES):
        store(rows, at + first, lane_totals(tile[first : first + LANES]))


@straight_line()
def _add_dense_tile(rows: Array, totals: Array, width: Index, vectors: Index, *starts: Index) -> None:
    """Set the totals of one tile, from the rows of the weight, the left and the right side that start here."""
    weight, left, right = starts

    def loaded(at: Index) -> Vector:
        return load(rows, at).pick(range(_WIDTH))

    def step(point: Index, tile: list[Vector]) -> list[Vector]:
        weighted = [loaded(weight + point) * loaded(right + width * j + point) for j in range(_COLUMNS)]
        lefts = (loaded(left + width * i + point) for i in range(_ROWS))
        products = (own * other for own in lefts for other in weighted)
        return [total + product for total, product in zip(tile, products, strict=True)]

    zero = spread(0.0, rows)
    for k, total in enumerate(folded(vectors, [zero.pick(range(_WIDTH))] * (_ROWS * _COLUMNS), step)):
        store(totals, k, zero)
        add_total(totals, k, total)


def dense_products(
    rows: Doubles, width: Integer, points: Integer, plan: Integers, tasks: Integer, sums: Doubles
) -> None:
    """A task is: weight row, left row, left count, right row, right count, start in sums.

    When both sides are the same rows, tiles below the diagonal are skipped.
    """
    tile = _make_tile()
    for task in range(tasks):
        weight, left, left_count = plan[6 * task], plan[6 * task + 1], plan[6 * task + 2]
        right, right_count, start = plan[6 * task + 3], plan[6 * task + 4], plan[6 * task + 5]
        for i in range(0, left_count, _ROWS):
            for j in range(i if left == right else 0, right_count, _COLUMNS):
                a, b = (left + i) * width, (right + j) * width
                _add_dense_tile(rows, tile, width, points // _WIDTH, weight * width, a, b)
                for m in range(min(_ROWS, left_count - i)):
                    for n in range(min(_COLUMNS, right_count - j)):
                        sums[start + (i + m) * right_count + j + n] += tile[m * _COLUMNS + n]


def local_products(
    rows: Doubles, width: Integer, points: Integer, plan: Integers, tasks: Integer, sums: Doubles
) -> None:
    """As above, for functions whose place in the matrix changes from point to point.

    A task is: weight row, then for each side its first row, count, the row that holds each
    point's first index and where in `plan` its offsets are; then the start and the row length
    in sums. When both sides are the same rows, only the upper triangle is filled. After the tasks
    comes the number of a row that is free for scratch.
    """
    for task in range(tasks):
        at = 11 * task
        weight, start, columns = plan[at], plan[at + 9], plan[at + 10]
        left = plan[at + 1]
        left_count = plan[at + 2]
        left_index = plan[at + 3]
        left_offsets = plan[at + 4]
        right = plan[at + 5]
        right_count = plan[at + 6]
        right_index = plan[at + 7]
        right_offsets = plan[at + 8]
        scratch, point = plan[11 * tasks] * width, 0
        height = 16 if right_count == 1 else 4
        lefts, rights = left_index * width, right_index * width
        while point < points:
            corner = start + int(rows[lefts + point]) * columns + int(rows[rights + point])
            stop = point + 1
            while (
                stop < points
                and rows[lefts + stop] == rows[lefts + point]
                and rows[rights + stop] == rows[rights + point]
            ):
                stop += 1
            # A path lingers in a cell, and such a run of points is summed in tiles.
            tiled = stop - point >= _SHORTEST_RUN
            for i in range(0, left_count if tiled else 0, height):
                for j in range(i if left == right else 0, right_count, 4):
                    tile = _empty_tile(rows)
                    w, a, b = weight * width, (left + i) * width, (right + j) * width
                    for at in range(point, stop, LANES):
                        if height == 4:
                            tile = _add_part_of_square(tile, rows, width, w + at, a + at, b + at, stop - at)
                        else:
                            tile = _add_part_of_column(tile, rows, width, w + at, a + at, b + at, stop - at)
                    _store_tile(tile, rows, scratch)
                    for m in range(j, min(j + 4, right_count)):
                        for k in range(i, min(i + height, m + 1 if left == right else left_count)):
                            place = corner + plan[left_offsets + k] * columns + plan[right_offsets + m]
                            sums[place] += rows[scratch + (k - i) * (4 if height == 4 else 1) + m - j]
            for at in range(stop if tiled else point, stop):
                for m in range(right_count):
                    factor = rows[weight * width + at] * rows[(right + m) * width + at]
                    column = corner + plan[right_offsets + m]
                    for k in range(m + 1 if left == right else left_count):
                        sums[column + plan[left_offsets + k] * columns] += (
                            factor * rows[(left + k) * width + at]
                        )
            point = stop
