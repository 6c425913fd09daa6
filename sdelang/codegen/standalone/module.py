"""What the exported modules of all backends share."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import sympy as sp
from sympy.printing.numpy import SciPyPrinter

from sdelang.codegen.kernel import Kernel
from sdelang.codegen.printers.expressions import Lines
from sdelang.codegen.standalone import stepwise
from sdelang.derive.model.discontinuities import LEAD
from sdelang.errors import ModelError
from sdelang.terminal import in_ascii

_SUMMARY = """A stochastic differential equation in {}, exported by sdelang.

dx = drift(x, t) dt + diffusion(x, t) dW in Itô's sense, with independent Wiener processes W."""

_LEAD = '''def lead(t_start, t_end, dt):
    """Coefficients are taken this long after a step starts, so that a switch there counts from that step."""
    return {} * dt + {} * max(abs(t_start), abs(t_end))'''


class Exported(NamedTuple):
    """The numbers and names of a model for export."""

    constants: Sequence[float]
    parameters: Sequence[str]  # the names of the first constants
    table: Sequence[float]
    states: Sequence[str]
    noises: Sequence[str]
    limits: Sequence[Sequence[float]]
    equations: str
    switches: bool  # whether a coefficient jumps with time
    box: Sequence[Sequence[float]] | None  # for particles: the lower ends, and the periods or zeros


class Dialect(Protocol):
    NAME: str
    IMPORTS: str
    TABLE: str  # with {} for the numbers
    SIMULATE: str
    ARRAYS: str  # defines the module `xp`, and `array`, which makes its arrays of floats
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
        return ", ".join(f"x{k}" for k in range(self.width)) + ("," if self.width == 1 else "")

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


def number_list(numbers: Sequence[float]) -> str:
    rows = (", ".join(map(repr, numbers[k : k + 4])) for k in range(0, len(numbers), 4))
    return "[\n" + "".join(f"    {row},\n" for row in rows) + "]"


class Writer:
    """Collects a module's functions, and then adds the helpers that they turned out to need."""

    def __init__(self, model: Exported, dialect: Dialect) -> None:
        self._model, self._dialect, count = model, dialect, len(model.parameters)
        self._constants = [f"P{k}" for k in range(count)]
        self._constants += [f"({value!r})" if value < 0 else repr(value) for value in model.constants[count:]]
        self.functions: list[str] = []
        self._used: set[str] = set()
        self._specials: list[sp.Lambda] = []

    def define(self, name: str, summary: str, kernel: Kernel, time: int, shape: str) -> None:
        """`name(x, t)`, where t is input number `time` of the kernel, and x holds the others."""
        columns = [f"x{k}" for k in range(len(kernel.inputs) - 1)]
        texts = (*columns[:time], "t", *columns[time:], *self._constants)
        names = dict(zip((*kernel.inputs, *kernel.constants), texts, strict=True))
        body = Lines(names, kernel.live_assignments(), kernel.outputs, self._specials)
        results = [body(output) for output in kernel.outputs]
        self.functions.append(
            self._dialect.function(Routine(name, summary, len(columns), body.lines, results, shape))
        )
        self._used |= body.functions

    def source(self, summary: str, settings: Sequence[str], ending: Sequence[str]) -> str:
        model, dialect = self._model, self._dialect
        helpers = dialect.definitions(self._used)
        for k, special in enumerate(self._specials):
            arguments = ", ".join(map(str, special.variables))
            helpers += [
                f"def scipy_special{k}({arguments}):\n    return np.real({_in_scipy(special.expr)})",
                dialect.special(f"special{k}", arguments),
            ]
        header = [
            f'"""{summary}\n"""\n',
            *map(comment, model.equations.split("\n")),
            "",
            dialect.IMPORTS,
            *(["import numpy", "import scipy.special"] if self._specials else []),
            "",
            "inf, nan = np.inf, np.nan",
            *settings,
            *(
                f"P{k} = {float(model.constants[k])!r}  {comment(repr(name))}"
                for k, name in enumerate(model.parameters)
            ),
        ]
        if len(model.table):
            header += [
                "# The weights of the fitted functions, for centred and scaled arguments.",
                dialect.TABLE.format(number_list(model.table)),
            ]
        lead = _LEAD.format(*(LEAD if model.switches else (0.0, 0.0)))
        return in_ascii("\n\n\n".join(["\n".join(header), *helpers, *self.functions, lead, *ending]) + "\n")


def module_source(
    model: Exported,
    drift: Kernel,
    diffusion: Kernel,
    dialect: Dialect,
    extended: stepwise.Stepwise | None = None,
) -> str:
    """Both kernels take the state and then the time."""
    writer, dim = Writer(model, dialect), len(model.states)
    for name, kernel, summary, shape in (
        ("drift", drift, "f(x, t), of shape (..., DIM).", "DIM"),
        ("diffusion", diffusion, "σ(x, t), of shape (..., DIM, NOISES).", "DIM, NOISES"),
    ):
        if kernel.pairs is None:
            writer.define(name, summary, kernel, dim, shape)
            continue
        terms = "For x holding two states and 1/N: a number that is positive if they interact, then the pair terms."
        writer.define(
            f"{name}_terms", terms, kernel.pairs.one_sided, 2 * dim, str(1 + len(kernel.pairs.sums))
        )
        writer.define(
            f"{name}_from_sums", "For x holding a state and its sums over partners.", kernel, dim, shape
        )
        whole = Routine(name, f"{summary} x is (..., particles, DIM).", dim, [], [], shape)
        writer.functions.append(whole.defined([f"return {name}_from_sums(with_sums({name}_terms, x, t), t)"]))
    settings = [
        comment("States: " + ", ".join(f"x{k} is {name!r}" for k, name in enumerate(model.states))),
        comment("Noises: " + (", ".join(map(repr, model.noises)) or "none")),
        f"DIM, NOISES = {dim}, {len(model.noises)}",
        "# Coefficients see the state held within these bounds, and saved values are clipped to them.",
        "LOW, HIGH = " + ", ".join(f"np.array({list(ends)})" for ends in zip(*model.limits, strict=True)),
    ]
    if model.box is not None:
        settings += ["# The lower end and the period of each periodic state.", f"BOX = np.array({model.box})"]
    ending = [dialect.SIMULATE.strip()] if model.box is None else dialect.PARTICLES
    if extended is not None:
        settings += _define_steps(writer, extended, dim)
        ending = [dialect.ARRAYS, stepwise.SIMULATE.strip()] if model.box is None else ending
    return writer.source(_SUMMARY.format(dialect.NAME), settings, ending)


def _define_steps(writer: Writer, extended: stepwise.Stepwise, dim: int) -> list[str]:
    """Returns their settings."""
    summary = (
        "The next state, for x holding the state, the Wiener increments, further standard normals, and dt."
    )
    writer.define("advance", summary, extended.step, dim, "DIM")
    if extended.shares:
        writer.define(
            "exposed", "What each exposure averages.", extended.exposed, dim, str(len(extended.shares))
        )
    if extended.columns:
        summary = (
            "The observed columns, for x holding the state, each exposure's mean, and standard normal errors."
        )
        writer.define("observed", summary, extended.observed, dim, "COLUMNS")
    if extended.start:
        writer.define(
            "start",
            "The declared start, for x holding the state and standard normals.",
            extended.start,
            dim,
            "OWN",
        )
    if extended.first_regime:
        writer.define(
            "first_regime", "For x whose regime is a standard normal draw.", extended.first_regime, dim, "1"
        )
    return [
        comment("Observed: " + (", ".join(map(repr, extended.columns)) or "the states")),
        "# The last of the DIM states are the inputs. Each exposure lasts for its share of a saved step.",
        f"FURTHER_DRAWS = {len(extended.step.inputs) - dim - 2} - NOISES",
        f"ABSORBING = np.array({extended.absorbing})",
        f"STATES, INPUTS = {dim - extended.inputs}, {extended.inputs}",
        "# The STATES after the model's OWN are standard normal draws for its effects. An impulse acts over one step.",
        f"OWN, IMPULSES = {dim - extended.inputs - extended.draws}, {list(extended.impulses)}",
        f"HAS_START, START_TIME = {extended.start is not None}, {extended.start_time}",
        f"SWITCHES = {extended.first_regime is not None}  # whether the last of the STATES is a regime",
        f"COLUMNS, ERRORS, SHARES = {len(extended.columns)}, {extended.errors}, np.array({list(extended.shares)})",
    ]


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
