"""From a model or a fit to plain records."""

import base64
import math
from typing import Any

import numpy as np
import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.calls import Call
from sdelang.language.fields import Field
from sdelang.language.tracked import Tracked
from sdelang.report.saving.records import CONSTANTS, OPERATIONS, RECORDS

_TAGS = {kind: tag for tag, (kind, _) in RECORDS.items()}


class Encoder:
    """Each record refers only to earlier ones, so a file needs no nesting and can hold no cycle."""

    def __init__(self) -> None:
        self.records: list[dict[str, Any]] = []
        self._seen: dict[Any, tuple[int, Any]] = {}

    def __call__(self, value: Any) -> Any:
        value = (
            value.item()
            if isinstance(value, np.generic)
            else sp.sympify(value)
            if isinstance(value, Tracked)
            else value
        )
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": repr(value)}
        if value is None or isinstance(value, int | str):
            return value
        if isinstance(value, np.ndarray):
            return {
                "shape": list(value.shape),
                "doubles": base64.b64encode(value.astype("<f8").tobytes()).decode(),
            }
        if isinstance(value, dict):
            return {"pairs": [[self(key), self(item)] for key, item in value.items()]}
        if type(value) in (tuple, list):
            return [self(item) for item in value]
        # The value is held too, so that its id cannot pass to another.
        key = value if isinstance(value, sp.Basic) else ("id", id(value))
        if key not in self._seen:
            self.records.append(self._record(value))
            self._seen[key] = len(self.records) - 1, value
        return {"record": self._seen[key][0]}

    def _record(self, value: Any) -> dict[str, Any]:
        if (tag := _TAGS.get(type(value))) is not None:
            return {"type": tag} | {
                name.lstrip("_"): self(getattr(value, name)) for name in RECORDS[tag][1].split()
            }
        if type(value) is sp.Symbol:
            return {
                "type": "Symbol",
                "name": value.name,
                "assumptions": self(dict(sorted(value._assumptions_orig.items()))),
            }
        if isinstance(value, sp.Rational):
            return {"type": "Rational", "above": value.p, "below": value.q}
        if isinstance(value, sp.Float):
            sign, mantissa, exponent, _ = value._mpf_
            return {
                "type": "Float",
                "mantissa": int(-mantissa if sign else mantissa),
                "exponent": int(exponent),
                "bits": value._prec,
            }
        if isinstance(value, Call):
            return {
                "type": "Call",
                "function": self(value.source),
                "orders": self(value.orders),
                "arguments": self(value.args),
            }
        if isinstance(value, Field):
            return {
                "type": "Field",
                "name": value.label,
                "axes": self(value.axes),
                "orders": self(value.orders),
            }
        if OPERATIONS.get(type(value).__name__) is type(value):
            return {"type": "Operation", "name": type(value).__name__, "arguments": self(value.args)}
        if isinstance(value, sp.Basic) and not value.args and CONSTANTS.get(str(value)) is value:
            return {"type": "Constant", "name": str(value)}
        raise ModelError(
            f"{str(value)[:80]} cannot be saved: a file holds no code, and {type(value).__name__} is not one "
            "of sympy's or sdelang's own functions and spaces. Write it out in those, or use pickle."
        )
