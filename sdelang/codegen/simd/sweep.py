"""The outer loop of a reduction whose kernel writes rows, which all models share."""

from sdelang.codegen.kernel import LANES
from sdelang.codegen.simd.memory import call_kernel
from sdelang.codegen.simd.tracing import Integer, Integers


def sweep(
    a: Integers,
    routines: Integers,
    count: Integer,
    sums: Integer,
    rows: Integer,
    start: Integer,
    stop: Integer,
    stride: Integer,
    width: Integer,
) -> None:
    """Fill the rows for one block of points after another, and have `count` routines multiply them.

    `a` holds the kernel's address, its seven arrays, the period and the last start. A routine is its address, its
    tasks and their number. The rows have one spare vector.
    """
    block = (width // LANES - 1) * stride
    for first in range(start, stop, block):
        last = min(first + block, stop)
        call_kernel(
            a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], sums, rows, a[8], a[9], first, last, stride, width
        )
        points = (last - first + stride - 1) // stride * LANES
        for k in range(0, 3 * count, 3):
            call_kernel(routines[k], rows, width, points, routines[k + 1], routines[k + 2], sums)
