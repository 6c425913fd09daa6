"""From numba source to machine code."""

import inspect
from typing import Any

import numba

from sdelang.codegen.simd.functions import NAMESPACE


def compile_source(source: str) -> tuple[str, bytes]:
    """The symbol and the object code of the function that `source` names `kernel`."""
    namespace: dict[str, Any] = NAMESPACE | {"__name__": "sdelang_kernel"}
    exec(compile(source, "<sdelang kernel>", "exec"), namespace)
    function = namespace["kernel"]
    kinds = tuple(p.annotation for p in inspect.signature(function).parameters.values())
    # Kernels are called by address, so the Python wrappers would be compiled for nothing.
    dispatcher = numba.core.registry.CPUDispatcher(
        function,
        targetoptions={
            "nopython": True,
            "error_model": "numpy",
            "boundscheck": False,
            "no_cpython_wrapper": True,
            "no_cfunc_wrapper": True,
            "no_rewrites": True,
            "_nrt": False,
        },
    )
    dispatcher.compile(kinds)
    result = dispatcher.overloads[kinds]
    _, _, (code, _) = result.library.serialize_using_object_code()
    return result.fndesc.mangled_name, code
