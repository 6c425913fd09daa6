"""Equations as text and as LaTeX."""

import itertools
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from sdelang.language.equations import Equations
from sdelang.language.field_noise import Conserved, parts_of
from sdelang.language.fitted import Coefficient
from sdelang.language.folding import folded
from sdelang.language.inputs import HOLD, IMPULSE, LINEAR
from sdelang.language.knowledge import Knowledge
from sdelang.language.laws import KINDS
from sdelang.language.names import latex_name, latex_text
from sdelang.language.pairs import Distance
from sdelang.language.symbols import dt

_INPUTS = {
    LINEAR: " is an input",
    HOLD: " is an input, held between samples",
    IMPULSE: " is an input of impulses",
}
_VERBS = {"reflect": "reflected", "absorb": "absorbed"}
# A sum of (coefficient, differential) pairs.
Differential = list[tuple[sp.Expr, sp.Symbol]]


def latex_number(text: str) -> str:
    mantissa, _, exponent = text.partition("e")
    return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else text


class _Text(StrPrinter):
    equals, at_most, times, wrapped = "=", "<=", "*", "({})"
    conserved = "conserved({})"
    words = staticmethod(str)

    def __init__(self, numbers: dict[sp.Symbol, str]) -> None:
        super().__init__({"full_prec": False})
        self.numbers = numbers

    def _print_Symbol(self, symbol: sp.Symbol) -> str:  # noqa: N802
        return self.numbers.get(symbol, symbol.name)

    def differential(self, name: str) -> str:
        return f"d{name}"


class _Latex(LatexPrinter):
    equals, at_most, times, wrapped = "&=", r"\le", r"\,", r"\left({}\right)"
    conserved = r"\nabla \cdot \left({}\right)"
    words = staticmethod(latex_text)

    def __init__(self, numbers: dict[sp.Symbol, str]) -> None:
        super().__init__()
        self.numbers = numbers

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:  # noqa: N802
        return latex_number(self.numbers[symbol]) if symbol in self.numbers else latex_name(symbol.name)

    def parenthesize(self, item: Any, level: int, is_neg: bool = False, strict: bool = False) -> str:
        if level >= PRECEDENCE["Pow"] and "e" in self.numbers.get(item, ""):
            return self.wrapped.format(self._print(item))
        return str(super().parenthesize(item, level, is_neg, strict))

    def differential(self, name: str) -> str:
        return rf"\mathrm{{d}}{latex_name(name)}"


class Display:
    """Lines of mathematics in which fitted numbers keep the places of the symbols they replace.

    Each number is written as a symbol. As a number, sympy would multiply it into its neighbours,
    and 3*(0.04 - v) would no longer show the rate and the mean.
    """

    def __init__(self) -> None:
        self._symbols: dict[Coefficient, sp.Symbol] = {}
        self._numbers_of: dict[sp.Symbol, Coefficient] = {}
        self._equations: list[tuple[list[str], Differential]] = []
        self._ranges: list[tuple[sp.Expr, ...]] = []
        self._remarks: list[list[str | sp.Expr | tuple[sp.Expr, ...]]] = []

    def write(self, coefficient: Coefficient) -> sp.Expr:
        if not coefficient.value:
            return sp.S.Zero
        size = Coefficient(abs(coefficient.value), coefficient.digits)
        # These names sort before any of the user's, and in the order of writing.
        symbol = self._symbols.setdefault(size, sp.Symbol(f"\0{len(self._symbols):09}"))
        self._numbers_of[symbol] = size
        return -symbol if coefficient.value < 0 else symbol

    def _folded(self, expression: sp.Expr) -> sp.Expr:
        if not self._numbers_of:
            return expression
        return folded(expression, self._numbers_of, self.write)

    def add_equations(self, equations: Equations) -> None:
        equations = equations.map(self._folded)
        noises = equations.noises
        for x, drift, row in zip(equations.state, equations.drift, equations.loading, strict=True):
            place = equations.state.index(x) if equations.jumps else 0
            jumps = [(source.loading[place], source.increment) for source in equations.sources]
            if not equations.inputs or x in equations.moved:
                self._equations.append(([x.name], [(drift, dt), *zip(row, noises, strict=True), *jumps]))
        for i, j in itertools.combinations_with_replacement(range(len(noises)), 2):
            if equations.correlation[i][j] != int(i == j):
                names = [noises[i].name[1:], noises[j].name[1:]]
                self._equations.append((names, [(equations.correlation[i][j], dt)]))
        for x, (low, high) in zip(equations.state, equations.bounds, strict=True):
            if low.is_finite or high.is_finite:
                self._ranges.append(tuple(e for e in (low, x, high) if not e.is_infinite))
        for source in equations.sources:
            sizes = (
                ["of ", source.mean]
                if source.std == 0
                else ["of mean ", source.mean, " and std ", source.std]
            )
            self._remarks.append([source.increment, " jumps at rate ", source.rate, ", by sizes ", *sizes])
        for x, kinds, pair in zip(equations.state, equations.walls, equations.bounds, strict=False):
            verbs = [(_VERBS[kind], end) for kind, end in zip(kinds, pair, strict=True) if kind in _VERBS]
            self._remarks += [[x, f" is {verb} at ", end] for verb, end in verbs]
            self._remarks += [[x, " is periodic"]] if "periodic" in kinds else []
        when = [] if equations.start_time is None else [f", when t = {equations.start_time:g}"]
        self._remarks += [[equations.state[k], *start.words, *when] for k, start in equations.started.items()]
        self._remarks += [effect.words for effect in equations.random_effects]
        self._remarks += [equations.chain.words] if equations.chain else []
        self._add_measurements(equations)
        self._add_domain(equations)
        if (around := equations.neighbourhood) is not None:
            for x, ends in zip(equations.state, around.box, strict=True):
                self._remarks += [[x, " is periodic from ", ends[0], " to ", ends[1]]] if ends else []
            if around.cutoff is not None:
                reach = Distance(*(equations.state[k] for k in around.positions))
                self._remarks.append(["partners have ", reach, " below ", around.cutoff])

    def _add_domain(self, equations: Equations) -> None:
        if (modes := equations.modes) is None:
            return
        for k, axis in enumerate(modes.axes):
            kinds = {field.name: field.axes[k].boundary.replace("-", " and ") for field in equations.state}
            each = ", ".join(f"{kind} for {name}" for name, kind in kinds.items())
            words = each if len(set(kinds.values())) > 1 else kinds.popitem()[1]
            self._remarks.append([axis.symbol, " from ", axis.low, " to ", axis.high, f", {words}"])
        for field, edges in zip(equations.state, equations.edges, strict=False):
            ends = [(a, *end) for a in field.axes for end in zip(a.kinds, (a.low, a.high), strict=True)]
            self._remarks += [
                [field.diff(a.symbol, int(kind == "neumann")), " = ", edge, " at ", a.symbol, " = ", place]
                for (a, kind, place), edge in zip(ends, edges, strict=True)
                if edge != 0
            ]
        self._remarks += [["the noise has the spectrum ", formula] for formula in equations.spectrum]
        if modes.wanted:
            self._remarks.append([f"{len(modes):,} modes" + ", with a noise spectrum" * bool(modes.spectrum)])

    def _add_measurements(self, equations: Equations) -> None:
        self._remarks += [[u, _INPUTS[kind]] for u, kind in equations.between_samples.items()]
        for k, (name, observation) in enumerate(zip(equations.observed, equations.observations, strict=True)):
            if equations.laws and (row := equations.laws[k]):
                arguments = [part for argument in row[1:] for part in (", ", argument)][1:]
                self._remarks.append(
                    ["observed: ", sp.Symbol(name), f" is {KINDS[row[0]].__name__}(", *arguments, ")"]
                )
                continue
            errors = [part for e in equations.errors if observation.has(e) for part in (" and ", e)][1:]
            ending = [", with ", *errors, " standard normal"] if errors else []
            # The error goes last, as on paper.
            parts = observation.as_independent(*equations.errors, as_Add=True) if errors else (observation,)
            self._remarks.append(["observed: ", sp.Symbol(name), " = ", tuple(parts), *ending])

    def add_knowledge(self, knowledge: Knowledge) -> None:
        for name, low, high in knowledge.bounds:
            self._ranges.append(tuple(e for e in (low, sp.Symbol(name), high) if not e.is_infinite))
        self._remarks += knowledge.remarks()

    def add_remark(self, words: str) -> None:
        self._remarks.append([words])

    def text(self, expression: sp.Expr | None = None) -> str:
        expression = expression if expression is None else self._folded(expression)
        printer = _Text(self._numbers())
        return "\n".join(self._lines(printer)) if expression is None else printer.doprint(expression)

    def latex(self, expression: sp.Expr | None = None) -> str:
        expression = expression if expression is None else self._folded(expression)
        printer = _Latex(self._numbers())
        if expression is not None:
            return str(printer.doprint(expression))
        return r"\begin{aligned}" + r" \\ ".join(self._lines(printer)) + r"\end{aligned}"

    def _numbers(self) -> dict[sp.Symbol, str]:
        return {symbol: str(number) for number, symbol in self._symbols.items()}

    def _lines(self, printer: Any) -> list[str]:
        lines = [
            f"{printer.times.join(map(printer.differential, names))} {printer.equals} {_sum(printer, terms)}"
            for names, terms in self._equations
        ]
        lines += [f" {printer.at_most} ".join(map(printer.doprint, r)) for r in self._ranges]
        return lines + ["".join(_part(printer, part) for part in remark) for remark in self._remarks]


def _part(printer: Any, part: str | sp.Expr | tuple[sp.Expr, ...]) -> str:
    """Words, an expression, or a sum in the order given."""
    if isinstance(part, tuple):
        first, *rest = [printer.doprint(term) for term in part if term != 0] or ["0"]
        return first + "".join(f" - {own[1:].lstrip()}" if own[0] == "-" else f" + {own}" for own in rest)
    return str(printer.words(part) if isinstance(part, str) else printer.doprint(part))


def _sum(printer: Any, terms: Differential) -> str:
    text = ""
    for coefficient, differential in terms:
        if coefficient == 0:
            continue
        negative = not coefficient.is_Add and coefficient.could_extract_minus_sign()
        size = -coefficient if negative else coefficient
        factor = printer.doprint(size)
        if size.has(Conserved) and (parts := parts_of(size))[0] == 0:
            inner = printer.conserved.format(_sum(printer, [(parts[1], differential)]))
            text += ((" - " if negative else " + ") if text else "-" * negative) + inner
            continue
        if size.is_Add or isinstance(size, sp.Mod):
            factor = printer.wrapped.format(factor)
        text += (" - " if negative else " + ") if text else "-" * negative
        text += ("" if size == 1 else factor + printer.times) + printer.differential(differential.name[1:])
    return text or "0"
