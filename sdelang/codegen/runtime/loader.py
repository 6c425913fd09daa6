"""Loading numba source as a native function, through the cache.

A cached kernel is linked by llvmlite alone, which saves a short script the second or so that
numba takes to start.
"""

import ctypes
import functools
import os
import sys
import threading
from typing import Any

import numpy as np

from sdelang.codegen.kernel import LANES
from sdelang.codegen.runtime import cache
from sdelang.codegen.runtime.threads import on_another_thread
from sdelang.errors import CompilerError

_LINKING = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child would inherit the locks of numba and LLVM without the thread that is to release them.
    os.register_at_fork(
        before=_LINKING.acquire, after_in_parent=_LINKING.release, after_in_child=_LINKING.release
    )

# It uses arrays, integers, a loop, vector mathematics and the C library, as kernels do.
_KNOWN_ANSWER = """
body = straight_line()(lambda x, y, k: store(y, k, exp(load(x, k)) * spread(k + 1, x) + tan(load(x, k))))
def kernel(x: Doubles, y: Doubles, count: Integer):
    for k in range(0, count, LANES):
        body(x, y, k)
"""


class Native:
    """A compiled function of integers and arrays. It runs without the interpreter lock."""

    def __init__(self, symbol: str, code: bytes) -> None:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_default_triple().create_target_machine()
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(symbol)
        # numba's convention puts slots for the result and for an exception first.
        self._slots = (ctypes.c_int64 * 2)()
        self._leading = ctypes.addressof(self._slots), ctypes.addressof(self._slots) + 8
        self._function: Any = None

    def __call__(self, *arguments: Any) -> None:
        if self._function is None:
            self._function = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_int64] * (2 + len(arguments)))(
                self.address
            )
        self._function(*self._leading, *addresses(arguments))


def addresses(arguments: tuple[Any, ...]) -> list[Any]:
    """Return the arguments with each array's address in its place. The caller must keep the arrays."""
    return [a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments]


@functools.cache
def load(source: str) -> Native:
    """The function that `source` names `kernel`."""
    with _LINKING:
        entry = cache.read(key := cache.key_of(source))
    if entry is None:
        _check_compiler()
        cache.write(key, entry := _compiled(source))
    elif sys.platform == "win32":
        # There, only numba's start-up makes the C library's functions visible to LLVM.
        from numba.core.registry import cpu_target

        cpu_target.target_context.refresh()
    return _linked(entry)


def _compiled(source: str) -> bytes:
    def work() -> bytes:
        with _LINKING:
            from sdelang.codegen.simd.compiler import compile_source

            symbol, code = compile_source(source)
        return symbol.encode() + b"\n" + code

    # LLVM calls back into Python, where a Ctrl-C would be lost. Only the main thread receives those.
    return on_another_thread(work)


def _linked(entry: bytes) -> Native:
    symbol, code = entry.split(b"\n", 1)
    with _LINKING:
        return Native(symbol.decode(), code)


@functools.cache
def _check_compiler() -> None:
    """The compiler relies on numba's internals. So each new toolchain must first get a known answer right."""
    if cache.read(key := cache.key_of("# checked" + _KNOWN_ANSWER)) is not None:
        return
    x, found = np.linspace(-1, 1, 2 * LANES), np.zeros(2 * LANES)
    try:
        _linked(_compiled(_KNOWN_ANSWER))(x, found, len(x))
        if not np.allclose(
            found, np.exp(x) * np.repeat([1, LANES + 1], LANES) + np.tan(x), rtol=0, atol=1e-12
        ):
            raise ArithmeticError("a test kernel gave a wrong answer")
    except Exception as error:
        raise CompilerError(
            f"sdelang cannot compile with {cache.versions()} ({type(error).__name__}: {str(error)[:200]}). "
            'Upgrade sdelang, or install a version that it is tested with: pip install "numba==0.68.*".'
        ) from error
    cache.write(key, b"")


def routine(module: str, name: str) -> Native:
    """One of the hand-written routines in `sdelang.codegen.simd`."""
    return load(f"from sdelang.codegen.simd.{module} import {name} as kernel\n")


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    spare = np.zeros(size + LANES)
    start = -(spare.ctypes.data // 8) % LANES
    return spare[start : start + size].reshape(shape)
