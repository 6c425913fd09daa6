"""From the command's words to the library's objects, and from the library's messages to flags."""

import ast
import math
import operator
import re
import runpy
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import sdelang as sl
from sdelang.errors import ModelError
from sdelang.language.model import Model

_SPACES = ("Polynomial", "Fourier", "BSpline", "PiecewisePolynomial", "Elementary", "Neural")
_ARITHMETIC: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}
_SWITCHES = re.compile(
    r"\b(auto|trend|homogeneous|interactions|volatility|coarse|noisy|inertia|memory|jumps|robust|sparse|backwards"
    r"|dayfirst)=(True|False)( or False)?"
)
_FLAGS = re.compile(
    r"(?<![\w(])(time|state|path|particle|dt|layout|sheet|confidence|method|modes|save_every|walls|per_path|transform|grid)=(\"[\w-]+\"|\[?\.\.\.\]?|\d+|n\b)?"
)


def as_flags(message: str) -> str:
    """The library names arguments, and here the same things are flags."""
    message = re.sub(r"bounds=\{(\w+): \(([-+\w.]+), ([-+\w.]+)\)\}", _bound, message)
    message = re.sub(
        r"missing=\[([^]]*)\]",
        lambda found: f"--missing {found[1].replace(',', '')}" if found[1] else "a bare --missing",
        message,
    )
    message = (
        message.replace("fields=", "state=")
        .replace("sl.read_frames", "--frames")
        .replace("as sl.Frames", "with --frames")
    )
    message = _SWITCHES.sub(_switch, message)
    message = re.sub(r"sl\.read\(\.\.\., (\w+)=\[?\.\.\.\]?\)", r"--\1", message)
    message = re.sub(r"data\.(split|thin)\(([^)]*)\)", r"--\1 \2", message)
    message = re.sub(r"(--[\w-]+)\.(?=,| [a-z])", r"\1", _FLAGS.sub(_flag, message))
    return re.sub(r"model\.subs\(\{(\w+): \.\.\.\}\)", r"--set \1=VALUE", message).replace(
        "Use sl.scan", "Use --scan"
    )


def _bound(match: re.Match[str]) -> str:
    return f"--bounds {match[1]}={match[2]}:{match[3]}".replace("None", "")


def _switch(match: re.Match[str]) -> str:
    flag = f"--{match[1]}" if match[2] == "True" else f"--no-{match[1]}"
    return f"{flag} or --no-{match[1]}" if match[3] else flag


def _flag(match: re.Match[str]) -> str:
    name, value = f"--{match[1].replace('_', '-')}", match[2] or ""
    # Three dots may also end the sentence.
    if value == "...":
        return name + "."
    return name if "..." in value else f"{name} " + value.strip('"')


def _constant(node: ast.expr) -> Any:
    """Literals, and arithmetic with them and pi."""
    if isinstance(node, ast.Tuple | ast.List):
        return tuple(map(_constant, node.elts))
    if isinstance(node, ast.BinOp):
        left, right = _constant(node.left), _constant(node.right)
        return _ARITHMETIC[type(node.op)](left * 1.0, right * 1.0)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return -_constant(node.operand)
    if isinstance(node, ast.Name | ast.Attribute):
        return {"pi": math.pi, "π": math.pi, "e": math.e}[ast.unparse(node).rpartition(".")[2]]
    return ast.literal_eval(node)


def space_from(text: str) -> Any:
    """A space as it is written in Python. The text is parsed, and never run."""

    def built(node: ast.expr) -> Any:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Mult):
            left, right = built(node.left), built(node.right)
            return left + right if isinstance(node.op, ast.Add) else left * right
        if isinstance(node, ast.Constant) and isinstance(node.value, int):
            return sl.Polynomial(node.value)
        function = node.func if isinstance(node, ast.Call) else node
        name = {kind.lower(): kind for kind in _SPACES}[ast.unparse(function).removeprefix("sl.").lower()]
        keywords = {own.arg: _constant(own.value) for own in getattr(node, "keywords", ())}
        return getattr(sl, name)(*map(_constant, getattr(node, "args", ())), **keywords)

    try:
        return built(ast.parse(text.strip(), mode="eval").body)
    except ModelError:
        raise
    except (SyntaxError, ValueError, TypeError, KeyError, RecursionError, ArithmeticError):
        raise ModelError(
            f"{text!r} is not a space. Use one of {', '.join(_SPACES)} with plain numbers, as in "
            '"Polynomial(3) + Fourier(2, 2*pi)". For anything else, use --model.'
        ) from None


class Specification(NamedTuple):
    """What a Python file, or a saved one, gives to the commands."""

    item: Any  # a model or a fit
    candidate: Any = None
    x0: Any = None
    inputs: Any = None

    def model(self, values: list[tuple[str, float]], to_fit: bool = False) -> Any:
        """`values` may replace those that the file gave."""
        model = self.candidate if to_fit and self.candidate else getattr(self.item, "model", self.item)
        return model._without(dict(values)).subs(dict(values)) if values else model


def specification(file: str) -> Specification:
    if Path(file).suffix.lower() != ".py":
        return Specification(sl.load(file))
    if not Path(file).is_file():
        raise ModelError(f"Cannot read {file}: no such file.")
    sys.path.insert(0, str(Path(file).resolve().parent))
    try:
        names = runpy.run_path(file)
    except Exception as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file
        ]
        line = lines[-1] if lines else getattr(error, "lineno", "?")
        raise ModelError(f"{file}, line {line}: {type(error).__name__}: {error}") from None
    finally:
        sys.path.pop(0)
    model, candidate = names.get("model"), names.get("candidate")
    if not isinstance(model, Model):
        raise ModelError(f"{file} must define `model`, as in model = sl.SDE(...).")
    settled = isinstance(candidate, Model) and not (model.parameters or model.unknowns)
    return Specification(model, candidate if settled else None, names.get("x0"), names.get("inputs"))
