"""A printed numba kernel, made ready to call."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

from sdelang.codegen.kernel import LANES
from sdelang.codegen.printers.numba import Printed
from sdelang.codegen.printers.numpy import numpy_function
from sdelang.codegen.printers.special_functions import implementation
from sdelang.codegen.runtime import loader
from sdelang.language.primitives import Dot

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_double))


class Compiled:
    def __init__(self, printed: Printed) -> None:
        self._prelude = numpy_function(printed.prelude)
        self._callbacks = [_callback(implementation(f), len(f.variables)) for f in printed.specials]
        self.hooks = np.array([ctypes.cast(c, ctypes.c_void_p).value for c in self._callbacks], np.int64)
        steps = (*printed.prelude.outputs, *(value for _, value in printed.prelude.assignments))
        self._reads_table = any(step.has(Dot) for step in steps)
        self.function = loader.load(printed.source)

    def arguments(self, constants: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, ...]:
        """The three arguments that every generated function starts with."""
        return np.array(self._prelude((), constants, table), dtype=float), table, self.hooks

    def arguments_of_runs(self, constants: np.ndarray, tables: np.ndarray) -> tuple[np.ndarray, ...]:
        """The same with a row for each run."""
        if self._reads_table:
            numbers = np.array([self.arguments(*run)[0] for run in zip(constants, tables, strict=True)])
        else:
            numbers = self.numbers_of_calls(constants.T, None, len(constants))
        return numbers, np.ascontiguousarray(tables), self.hooks

    def numbers_of_calls(self, constants: Any, table: np.ndarray | None, count: int) -> np.ndarray:
        """The first argument with a row for each call. Each constant is one number, or has one for each call."""
        # Python's own floats would raise at a division by zero.
        numbers = self._prelude((), [np.asarray(constant, float) for constant in constants], table)
        rows = np.empty((count, len(numbers)))
        for k, number in enumerate(numbers):
            rows[:, k] = number
        return rows


def _callback(function: Callable[..., np.ndarray], arity: int) -> Any:
    def overwrite_first(pointer: Any) -> None:
        arguments = np.ctypeslib.as_array(pointer, (arity, LANES))
        result: Any = np.nan
        # An exception cannot cross native code. NaN can, and the caller reports it.
        try:
            with np.errstate(all="ignore"):
                result = function(*arguments)
        finally:
            arguments[0] = result

    return _CALLBACK(overwrite_first)
