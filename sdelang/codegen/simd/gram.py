"""Weighted sums of products of rows: the normal equations of models too large to unroll.

`rows` holds one row of `width` values for each weight and basis function. Each of the `tasks`
is a run of integers in `plan`, and adds one matrix into `sums`.
"""

from sdelang.codegen.kernel import LANES
from sdelang.codegen.simd.functions import NAMESPACE
from sdelang.codegen.simd.lanes import Doubles, Integer, Integers
from sdelang.codegen.simd.memory import load, total

spread = NAMESPACE["spread"]


def dense_products(
    rows: Doubles, width: Integer, points: Integer, plan: Integers, tasks: Integer, sums: Doubles
) -> None:
    """A task is: weight row, left row, left count, right row, right count, start in sums.

    Works in tiles of 4 × 4, so counts are multiples of 4. When both sides are the same rows,
    tiles below the diagonal are skipped.
    """
    for task in range(tasks):
        weight, left, left_count = plan[6 * task], plan[6 * task + 1], plan[6 * task + 2]
        right, right_count, start = plan[6 * task + 3], plan[6 * task + 4], plan[6 * task + 5]
        for i in range(0, left_count, 4):
            for j in range(i if left == right else 0, right_count, 4):
                s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = spread(0.0)
                s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = spread(0.0)
                for point in range(0, points, LANES):
                    w = load(rows, weight * width + point)
                    a, b = (left + i) * width + point, (right + j) * width + point
                    b0, b1 = load(rows, b), load(rows, b + width)
                    b2, b3 = load(rows, b + 2 * width), load(rows, b + 3 * width)
                    v = w * load(rows, a)
                    s00, s01, s02, s03 = s00 + v * b0, s01 + v * b1, s02 + v * b2, s03 + v * b3
                    v = w * load(rows, a + width)
                    s10, s11, s12, s13 = s10 + v * b0, s11 + v * b1, s12 + v * b2, s13 + v * b3
                    v = w * load(rows, a + 2 * width)
                    s20, s21, s22, s23 = s20 + v * b0, s21 + v * b1, s22 + v * b2, s23 + v * b3
                    v = w * load(rows, a + 3 * width)
                    s30, s31, s32, s33 = s30 + v * b0, s31 + v * b1, s32 + v * b2, s33 + v * b3
                tile = (s00, s01, s02, s03, s10, s11, s12, s13, s20, s21, s22, s23, s30, s31, s32, s33)
                for k in range(16):
                    sums[start + (i + (k >> 2)) * right_count + j + (k & 3)] += total(tile[k])


def local_products(
    rows: Doubles, width: Integer, points: Integer, plan: Integers, tasks: Integer, sums: Doubles
) -> None:
    """As above, for functions whose place in the matrix changes from point to point.

    A task is: weight row, then for each side its first row, count, the row that holds each
    point's first index and where in `plan` its offsets are; then the start and the row length
    in sums. When both sides are the same rows, only the upper triangle is filled.
    """
    for task in range(tasks):
        at = 11 * task
        weight, start, columns = plan[at], plan[at + 9], plan[at + 10]
        left, left_count, left_index, left_offsets = plan[at + 1], plan[at + 2], plan[at + 3], plan[at + 4]
        right, right_count, right_index, right_offsets = (
            plan[at + 5],
            plan[at + 6],
            plan[at + 7],
            plan[at + 8],
        )
        for point in range(points):
            w = rows[weight * width + point]
            corner = start + int(rows[left_index * width + point]) * columns
            corner += int(rows[right_index * width + point])
            for i in range(left_count):
                v = w * rows[(left + i) * width + point]
                row = corner + plan[left_offsets + i] * columns
                for j in range(i if left == right else 0, right_count):
                    sums[row + plan[right_offsets + j]] += v * rows[(right + j) * width + point]
