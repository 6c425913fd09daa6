"""What the exported modules of all backends share."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import sympy as sp
from sympy.printing.numpy import SciPyPrinter

from sdelang.codegen.expressions import Lines
from sdelang.codegen.kernel import Kernel
from sdelang.errors import ModelError


@dataclass(frozen=True)
class Exported:
    """A model for export. Both kernels take the state and then the time."""

    drift: Kernel
    diffusion: Kernel
    constants: Sequence[float]
    parameters: Sequence[str]  # the names of the first constants
    table: Sequence[float]
    states: Sequence[str]
    noises: Sequence[str]
    limits: Sequence[Sequence[float]]
    equations: str


class Dialect(Protocol):
    NAME: str
    IMPORTS: str
    TABLE: str  # with {} for the numbers
    SIMULATE: str

    def definitions(self, functions: set[str]) -> list[str]:
        """Source that defines these functions."""

    def special(self, name: str, arguments: str) -> str:
        """Source that defines `name` from the NumPy function `scipy_<name>`."""

    def function(
        self, name: str, summary: str, shape: str, state: str, body: list[str], results: list[str]
    ) -> str:
        """Source for `name(x, t)`. `body` expects t and the variables listed in `state`."""


def comment(text: str) -> str:
    """Users' text, made safe for one line of a comment."""
    return "# " + "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def module_source(model: Exported, dialect: Dialect) -> str:
    dim, count = len(model.states), len(model.parameters)
    constants = [f"P{k}" for k in range(count)] + [
        f"({value!r})" if value < 0 else repr(value) for value in model.constants[count:]
    ]
    parts = {
        "drift": (model.drift, "f(x, t), of shape (..., DIM).", "DIM"),
        "diffusion": (model.diffusion, "σ(x, t), of shape (..., DIM, NOISES).", "DIM, NOISES"),
    }
    state, functions, used = [f"x{k}" for k in range(dim)], [], set()
    specials: list[sp.Lambda] = []
    for name, (kernel, summary, shape) in parts.items():
        names = dict(zip((*kernel.inputs, *kernel.constants), (*state, "t", *constants), strict=True))
        body = Lines(names, kernel.live_steps(), kernel.outputs, specials)
        results = [body(output) for output in kernel.outputs]
        functions.append(
            dialect.function(name, summary, shape, ", ".join(state) + "," * (dim == 1), body.lines, results)
        )
        used |= body.functions
    helpers = dialect.definitions(used)
    for k, special in enumerate(specials):
        arguments = ", ".join(map(str, special.variables))
        helpers += [
            f"def scipy_special{k}({arguments}):\n    return np.real({_in_scipy(special.expr)})",
            dialect.special(f"special{k}", arguments),
        ]

    header = [
        f'"""A stochastic differential equation in {dialect.NAME}, exported by sdelang.\n',
        'dx = drift(x, t) dt + diffusion(x, t) dW in Itô\'s sense, with independent Wiener processes W.\n"""\n',
        *map(comment, model.equations.split("\n")),
        "#",
        comment("States: " + ", ".join(f"x{k} is {name!r}" for k, name in enumerate(model.states))),
        comment("Noises: " + (", ".join(map(repr, model.noises)) or "none")),
        "",
        dialect.IMPORTS,
        *["import numpy", "import scipy.special"] * bool(specials),
        "",
        "inf, nan = np.inf, np.nan",
        f"DIM, NOISES = {dim}, {len(model.noises)}",
        "# Coefficients see the state held within these bounds, and saved values are clipped to them.",
        "LOW, HIGH = " + ", ".join(f"np.array({list(ends)})" for ends in zip(*model.limits, strict=True)),
        *(
            f"P{k} = {float(model.constants[k])!r}  {comment(repr(name))}"
            for k, name in enumerate(model.parameters)
        ),
    ]
    if len(model.table):
        numbers = textwrap.fill(
            ", ".join(map(repr, model.table)),
            100,
            initial_indent="    ",
            subsequent_indent="    ",
            break_on_hyphens=False,
        )
        header += [
            "# The weights of the fitted functions, for centred and scaled arguments.",
            dialect.TABLE.format(f"[\n{numbers}\n]"),
        ]
    return "\n\n\n".join(["\n".join(header), *helpers, *functions, dialect.SIMULATE.strip()]) + "\n"


def _in_scipy(expression: sp.Expr) -> str:
    try:
        text = SciPyPrinter({"strict": True}).doprint(expression)
    except NotImplementedError:
        text = "mpmath"
    if "mpmath" in text:
        raise ModelError(
            f"{expression.func} is not in scipy.special, so it cannot be exported. Rewrite it with other functions."
        )
    return str(text)


def indented(lines: Sequence[str], levels: int = 1) -> str:
    return "".join("    " * levels + line + "\n" for line in lines)
