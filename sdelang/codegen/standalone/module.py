"""What the exported modules of all backends share."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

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
    box: Sequence[Sequence[float]] | None  # for particles: the lower ends, and the periods or zeros


class Dialect(Protocol):
    NAME: str
    IMPORTS: str
    TABLE: str  # with {} for the numbers
    SIMULATE: str
    PARTICLES: tuple[str, str]  # `with_sums`, and their `simulate`

    def definitions(self, functions: set[str]) -> list[str]:
        """Source that defines these functions."""

    def special(self, name: str, arguments: str) -> str:
        """Source that defines `name` from the NumPy function `scipy_<name>`."""

    def function(self, routine: "Routine") -> str:
        """Source for `routine.name(x, t)`."""


class Routine(NamedTuple):
    """`body` expects t, and the last axis of x as x0, x1, …"""

    name: str
    summary: str
    width: int
    body: list[str]
    results: list[str]
    shape: str  # of the results at one point

    @property
    def variables(self) -> str:
        return ", ".join(f"x{k}" for k in range(self.width)) + "," * (self.width == 1)

    @property
    def listed(self) -> list[str]:
        return [*self.body, "results = [", *(f"    {result}," for result in self.results), "]"]

    @property
    def reshaped(self) -> str:
        """Keeps the leading axes of x. With one state, a plain list of values is a list of points."""
        return f"reshape(*x.shape[: x.ndim - (x.shape[-1:] == ({self.width},))], {self.shape})"

    def defined(self, lines: Sequence[str]) -> str:
        return f'def {self.name}(x, t=0.0):\n    """{self.summary}"""\n{indented(lines)}'.strip()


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
    functions: list[str] = []
    used: set[str] = set()
    specials: list[sp.Lambda] = []

    def define(name: str, summary: str, kernel: Kernel, time: int, shape: str) -> None:
        columns = [f"x{k}" for k in range(len(kernel.inputs) - 1)]
        texts = (*columns[:time], "t", *columns[time:], *constants)
        names = dict(zip((*kernel.inputs, *kernel.constants), texts, strict=True))
        body = Lines(names, kernel.live_steps(), kernel.outputs, specials)
        results = [body(output) for output in kernel.outputs]
        functions.append(dialect.function(Routine(name, summary, len(columns), body.lines, results, shape)))
        used.update(body.functions)

    for name, (kernel, summary, shape) in parts.items():
        if kernel.pairs is None:
            define(name, summary, kernel, dim, shape)
            continue
        terms = "For x holding two states and 1/N: a number that is positive if they interact, then the pair terms."
        define(f"{name}_terms", terms, kernel.pairs.one_sided, 2 * dim, str(1 + len(kernel.pairs.sums)))
        define(f"{name}_from_sums", "For x holding a state and its sums over partners.", kernel, dim, shape)
        whole = Routine(name, f"{summary} x is (..., particles, DIM).", dim, [], [], shape)
        functions.append(whole.defined([f"return {name}_from_sums(with_sums({name}_terms, x, t), t)"]))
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
    if model.box is not None:
        header += ["# The lower end and the period of each periodic state.", f"BOX = np.array({model.box})"]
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
    ending = [dialect.SIMULATE.strip()] if model.box is None else dialect.PARTICLES
    return "\n\n\n".join(["\n".join(header), *helpers, *functions, *ending]) + "\n"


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
