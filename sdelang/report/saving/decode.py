"""From plain records back to a model or a fit. Nothing in them is evaluated."""

import base64
import math
from typing import Any

import mpmath
import numpy as np
import sympy as sp

from sdelang.language.calls import call
from sdelang.language.fields import field_at
from sdelang.language.fitted import Expansion
from sdelang.language.knowledge import Knowledge
from sdelang.language.laws import Law
from sdelang.language.spaces.basis import Basis
from sdelang.language.spaces.polynomial import Monomials
from sdelang.language.unknown import Unknown
from sdelang.report.saving.records import CONSTANTS, OPERATIONS, RECORDS

MOST_DEPTH, MOST_NODES = 100, 2_000_000
_MOST_COUNT, _MOST_BITS, _MOST_ORDER = 10**6, 10**4, 1000
_COUNTS = {
    "degree",
    "order",
    "intervals",
    "dim",
    "digits",
    "widths",
    "layers",
    "arities",
    "positions",
    "place",
    "inputs",
    "redundant",
}
_HARMLESS = (sp.Add, sp.Mul, sp.Max, sp.Min, sp.Rel, sp.Tuple, sp.sin, sp.cos, sp.exp, sp.log)


class Damaged(ValueError):  # noqa: N818
    """What is wrong with a record."""


class Decoder:
    def __init__(self) -> None:
        self.built: list[Any] = []
        self.field = ""  # the one being read
        self._extents: list[tuple[int, int]] = []  # the depth and the size of each record, written out
        self._depth = self._size = 0

    def add(self, record: Any) -> None:
        self._depth, self._size, self.field = 0, 1, "type"
        tag, fields = record["type"], {}
        for self.field in (name for name in record if name != "type"):
            fields[self.field] = self._value(record[self.field], 0)
            if self.field in _COUNTS and fields[self.field] is not None:
                _require_counts(fields[self.field], _MOST_COUNT)
        if self._depth >= MOST_DEPTH or self._size > MOST_NODES:
            raise Damaged(f"it is past the limits of {MOST_DEPTH} levels and {MOST_NODES:,} parts")
        self.field = "type"
        self.built.append(_record(tag, fields) if tag in RECORDS else _expression(tag, fields))
        self._extents.append((self._depth + 1, self._size))

    def _value(self, value: Any, nesting: int) -> Any:
        if nesting > 8:
            raise Damaged("its lists nest too deeply")
        if isinstance(value, list):
            return tuple(self._value(item, nesting + 1) for item in value)
        if not isinstance(value, dict):
            return value
        if "record" in value:
            if not 0 <= value["record"] < len(self.built):
                raise Damaged("it refers to a record that does not come before it")
            depth, size = self._extents[value["record"]]
            self._depth = max(self._depth, depth)
            if isinstance(self.built[value["record"]], sp.Basic):
                self._size += size
            return self.built[value["record"]]
        if "doubles" in value:
            return (
                np.frombuffer(base64.b64decode(value["doubles"], validate=True), "<f8")
                .reshape(value["shape"])
                .astype(float)
            )
        return float(value["float"]) if "float" in value else dict(self._value(value["pairs"], nesting + 1))


def _require_counts(values: Any, most: int) -> None:
    if not all(
        isinstance(n, int) and 0 <= n <= most for n in (values if isinstance(values, tuple) else [values])
    ):
        raise Damaged(f"it must be whole numbers from 0 to {most:,}")


def _record(tag: str, fields: dict[str, Any]) -> Any:
    kind, names = RECORDS[tag]
    values = {name: fields[name.lstrip("_")] for name in names.split()}
    if issubclass(kind, tuple):
        return kind(**values)
    built = object.__new__(kind)
    vars(built).update(values)
    if (
        isinstance(built, Monomials)
        and math.comb(min(built.degree, _MOST_ORDER) + len(built.centres), len(built.centres)) > _MOST_COUNT
    ):
        raise Damaged("the polynomial has too many terms")
    if isinstance(built, Law | Knowledge):
        parts = (
            built._arguments if isinstance(built, Law) else [end for _, *ends in built.bounds for end in ends]
        )
        # sympy would parse text here.
        if not all(isinstance(part, sp.Basic) for part in parts):
            raise Damaged("its arguments must be expressions")
    # Generated code reads weights without checking, so their count must be right.
    if isinstance(built, Expansion) and not (
        isinstance(built.basis, Basis) and len(built.weights) == built.basis.size > 0
    ):
        raise Damaged("the weights do not match the basis")
    if (
        hasattr(built, "low")
        and isinstance(built, Basis)
        and not (fields["intervals"] and fields["low"] < fields["high"])
    ):
        raise Damaged("it has no interval")
    return built


def _expression(tag: str, fields: dict[str, Any]) -> sp.Basic:
    arguments = fields.get("arguments", ())
    if not all(isinstance(argument, sp.Basic) for argument in arguments):
        # sympy would parse text here.
        raise Damaged("its arguments must be expressions")
    _require_counts(fields.get("orders", ()), 20)
    numbers = [fields.get(name, 1) for name in ("above", "below", "mantissa", "exponent", "bits")]
    if not all(isinstance(n, int) for n in numbers) or max(abs(n) for n in numbers[3:]) > _MOST_BITS:
        raise Damaged("its numbers must be whole, and within the limits")
    if tag == "Symbol" and all(isinstance(flag, bool) for flag in fields["assumptions"].values()):
        return sp.Symbol(fields["name"], **fields["assumptions"])
    if tag == "Rational":
        return sp.Rational(fields["above"], fields["below"])
    if tag == "Float":
        return sp.Float._new(
            mpmath.libmp.from_man_exp(fields["mantissa"], fields["exponent"]), fields["bits"], zero=False
        )
    if tag == "Constant":
        return CONSTANTS[fields["name"]]
    if tag == "Field" and all(isinstance(axis.symbol, sp.Symbol) for axis in fields["axes"]):
        return field_at(
            fields["name"], fields["axes"], fields["orders"], tuple(axis.symbol for axis in fields["axes"])
        )
    if tag == "Call" and isinstance(fields["function"], Unknown | Expansion):
        return call(fields["function"], arguments, fields["orders"])
    if tag == "Operation":
        return _operation(OPERATIONS[fields["name"]], arguments)
    raise Damaged(f"{tag!r} with these fields is not a known kind of record")


def _operation(kind: Any, arguments: tuple[sp.Basic, ...]) -> sp.Basic:
    exact = [
        argument
        for argument in arguments[kind is sp.Pow :]
        if argument.is_number and not argument.has(sp.Float)
    ]
    # sympy would try to write out 9**9**9, or the factorial of a billion.
    if not issubclass(kind, _HARMLESS) and any(a.is_finite and abs(a.evalf(3)) > _MOST_ORDER for a in exact):
        raise Damaged(f"an exact exponent or order is beyond {_MOST_ORDER}")
    if issubclass(kind, sp.Tuple | sp.hyper | sp.meijerg):
        return kind(*arguments)
    return kind(*arguments, evaluate=False)
