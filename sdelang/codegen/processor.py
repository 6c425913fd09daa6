"""The vector registers of this processor, which decide how loops are cut. No result depends on them beyond rounding."""

import functools
import os
from typing import NamedTuple

# A loop leaves so many registers for what it loads and multiplies.
_SPARE = 4


class Registers(NamedTuple):
    width: int  # in doubles
    free: int  # how many can hold totals


@functools.cache
def registers() -> Registers:
    import llvmlite.binding as llvm

    try:
        features = dict(llvm.get_host_cpu_features())
    except RuntimeError:
        features = {}
    # Numba can be told to use narrower vectors. Its setting is read here, since only a cache miss imports it.
    settings = os.environ.get("NUMBA_CPU_FEATURES", "").split(",")
    features |= {setting[1:]: setting.startswith("+") for setting in settings}
    if features.get("avx512f"):
        return Registers(8, 32 - _SPARE)
    return Registers(4 if features.get("avx") else 2, (16 if "sse2" in features else 32) - _SPARE)
