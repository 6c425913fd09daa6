"""Kernels as NumPy functions. They take no time to compile, which suits work done once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sdelang.codegen.kernel import Kernel
from sdelang.codegen.printers.expressions import Lines
from sdelang.codegen.printers.special_functions import implementation

ArrayFunction = Callable[[Sequence[Any], Any, Any], list[Any]]


def stack(factors: Any) -> Any:
    stacked = np.empty(
        (len(factors), *np.broadcast_shapes(*map(np.shape, factors))), np.result_type(*factors)
    )
    for k, factor in enumerate(factors):
        stacked[k] = factor
    return stacked


def dot(table: Any, start: Any, factors: Any) -> Any:
    """The sum of table[start + k] * factors[k]."""
    if np.ndim(start) == 0:
        weights = table[int(start) : int(start) + len(factors)]
        return weights @ factors if np.ndim(factors) <= 2 else np.tensordot(weights, factors, 1)
    return sum(table[start.astype(int) + k] * factor for k, factor in enumerate(factors))


def _lookup(name: str) -> Any:
    if name in ("stack", "dot"):
        return globals()[name]
    if hasattr(np, name):
        return getattr(np, name)
    import scipy.special

    return getattr(scipy.special, name)


def array_source(kernel: Kernel) -> tuple[str, Lines]:
    """A function of (inputs, numbers, table) that returns the outputs and then the summands."""
    names = {x: f"inputs[{k}]" for k, x in enumerate(kernel.inputs)}
    names |= {c: f"numbers[{k}]" for k, c in enumerate(kernel.constants)}
    results = (*kernel.outputs, *kernel.sums)
    body = Lines(names, kernel.live_assignments(), results)
    returned = f"return [{', '.join([body(result) for result in results])}]"
    return "\n    ".join(["def kernel(inputs, numbers, table):", *body.lines, returned]) + "\n", body


def define(source: str, namespace: dict[str, Any]) -> ArrayFunction:
    namespace = namespace | {"inf": np.inf, "nan": np.nan}
    exec(compile(source, "<sdelang kernel>", "exec"), namespace)
    return namespace["kernel"]


@functools.lru_cache(maxsize=256)
def numpy_function(kernel: Kernel) -> ArrayFunction:
    """Results that do not depend on the inputs come back as scalars."""
    source, body = array_source(kernel)
    namespace = {name: _lookup(name) for name in body.functions}
    namespace |= {f"special{k}": implementation(f) for k, f in enumerate(body.specials)}
    # Callers look for NaN and inf themselves, and can say which point caused them.
    return np.errstate(all="ignore")(define(source, namespace))


def tabulate(kernel: Kernel, inputs: Sequence[np.ndarray], numbers: Any, table: np.ndarray) -> np.ndarray:
    """The kernel's results as the columns of one array."""
    results = numpy_function(kernel)(inputs, np.asarray(numbers, dtype=float), table)
    values = np.empty((len(inputs[0]), len(results)))
    for column, result in enumerate(results):
        values[:, column] = result
    return values
