"""The Python that declares a learned model, so that its user can go on from it. Names enter only as string literals."""

import keyword
import textwrap
from collections.abc import Iterator
from typing import Any

import sympy as sp
from sympy.printing.str import StrPrinter

from sdelang.estimation.result.fit import Fit
from sdelang.language.calls import Call, replace_calls
from sdelang.language.equations import Equations
from sdelang.language.fitted import Coefficient
from sdelang.language.inputs import LINEAR
from sdelang.language.laws import KINDS
from sdelang.language.observations import Exposure
from sdelang.language.pairs import Word
from sdelang.language.regimes import Choice
from sdelang.language.starts import LOGNORMAL
from sdelang.language.symbols import dt, t

_MOST_NUMBERS, _WIDTH = 60, 110
_RESERVED = {"sp", "sl", "dt", "t", "model", "values", *keyword.kwlist}


class _Python(StrPrinter):
    def __init__(self) -> None:
        super().__init__({"full_prec": False})
        self.names = {t.name: "t", dt.name: "dt"}

    def name(self, symbol: sp.Symbol) -> str:
        """Return the identifier that stands for a symbol."""
        if (text := symbol.name) not in self.names:
            plain = (
                text.isascii()
                and text.isidentifier()
                and text not in _RESERVED
                and text not in self.names.values()
            )
            self.names[text] = text if plain else f"_{len(self.names)}"
        return self.names[text]

    def _print(self, node: Any, **settings: Any) -> str:
        if isinstance(node, sp.Symbol):
            return self.name(node)
        if isinstance(node, Choice):
            return f"{self.name(node.args[0])}({self.stringify(node.args[1:], ', ')})"
        if isinstance(node, sp.Function | sp.Max | sp.Min):
            ours = "exposure" if isinstance(node, Exposure) else node.word if isinstance(node, Word) else None
            function = f"sl.{ours}" if ours else f"sp.{type(node).__name__}"
            return f"{function}({self.stringify(node.args, ', ')})"
        return {sp.pi: "sp.pi", sp.E: "sp.E", sp.oo: "None", -sp.oo: "None"}.get(node) or str(
            super()._print(node, **settings)
        )

    def _print_Pow(self, power: sp.Pow, rational: bool = False) -> str:  # noqa: N802
        text = str(super()._print_Pow(power, rational))
        return (
            "sp." + text
            if text.startswith("sqrt(")
            else text.replace("1/sqrt(", "1/sp.sqrt(", text.startswith("1/sqrt("))
        )


def declaration(result: Fit) -> str:
    """Return a script that defines `model`, with a parameter for each estimate, and their `values`."""
    if result._free > _MOST_NUMBERS:
        return ""
    model, values = result.model, dict[sp.Symbol, Coefficient]()
    taken = {symbol.name for symbol in (*model._state, *model._template.parameters)}

    def written(node: Call) -> sp.Expr:
        def parameter(coefficient: Coefficient) -> sp.Symbol:
            known = next((symbol for symbol, own in values.items() if own is coefficient), None)
            values[symbol := known or _fresh("c", taken)] = coefficient
            return symbol

        return model._values[node.source].formula(node.args, parameter)

    equations = model._template.map(lambda expression: replace_calls(expression, written))
    if sp.Tuple(*equations.expressions).has(Call):
        return ""
    renamed = {p: _fresh("c", taken) for p in model._numbers if not p.name.isidentifier()}
    equations = equations.map(lambda expression: expression.xreplace(renamed))
    values |= {renamed.get(p, p): value for p, value in model._numbers.items()}
    printer = _Python()
    given = {p: values.pop(p) for p in model._numbers if p.name not in result and p in values}
    fixed = ", ".join(f"{printer.name(p)}: {value}" for p, value in given.items())
    options = result._options
    named = {"coarse": options.coarse, "noisy": options.noisy, "robust": options.robust}
    chosen = "".join(f", {name}=True" for name in named if named[name])
    chosen += ', method="filter"' * (options.method == "filter" and not equations.observed)
    lines = [
        *_definitions(equations, printer),
        f"model = sl.{type(model).__name__}(",
        *(f"    {line}" for line in _arguments(equations, printer)),
        ")" + f".subs({{{fixed}}})" * bool(given),
    ]
    numbers = ", ".join(f"{printer.name(p)}: {values[p]}" for p in equations.parameters if p in values)
    lines += textwrap.wrap(f"values = {{{numbers}}}".replace(": ", ":\0"), _WIDTH, subsequent_indent="    ")
    header = [
        f"# To go on from it: sl.fit(model, data, initial=values{chosen}), or model.subs(values).",
        "import sympy as sp",
        "import sdelang as sl",
        "from sdelang import dt, t",
    ]
    return "\n".join([*header, *lines]).replace("\0", " ")


def _fresh(stem: str, taken: set[str]) -> sp.Symbol:
    taken.add(name := next(name for k in range(1, len(taken) + 2) if (name := f"{stem}{k}") not in taken))
    return sp.Symbol(name)


def _definitions(equations: Equations, printer: _Python) -> Iterator[str]:
    chain, show = equations.chain, printer.doprint
    symbols = [*equations.state, *(p for p in equations.parameters if not chain or p != chain.symbol)]
    for positive in (False, True):
        if chosen := [symbol for symbol in symbols if bool(symbol.is_positive) == positive]:
            names = ", ".join(map(printer.name, chosen)) + "," * (len(chosen) == 1)
            plain = all(printer.name(symbol) == symbol.name for symbol in chosen) and len(chosen) > 1
            made = f"sp.symbols({' '.join(s.name for s in chosen)!r}{', positive=True' * positive})"
            yield f"{names} = " + (
                made
                if plain
                else f"(sp.Symbol(n{', positive=True' * positive}) for n in {[s.name for s in chosen]!r})"
            )
    if chain:
        yield f"{printer.name(chain.symbol)} = sl.regime({chain.symbol.name!r}, {_matrix(chain.rates, printer)})"
    unit = sp.Matrix(equations.correlation).is_Identity
    noises = " ".join(noise.name[1:] for noise in equations.noises)
    covariance = "" if unit else f", {_matrix(equations.correlation, printer)}"
    yield f"{', '.join(map(show, equations.noises))} = sl.wiener({noises!r}{covariance})"
    for source in equations.sources:
        yield f"{show(source.increment)} = sl.jumps({source.increment.name[1:]!r}, {', '.join(map(show, source[1:4]))})"
    if not equations.laws:
        yield from (f"{show(error)} = sl.normal({error.name!r})" for error in equations.errors)


def _matrix(rows: Any, printer: _Python) -> str:
    return "[" + ", ".join(f"[{printer.stringify(row, ', ')}]" for row in rows) + "]"


def _arguments(equations: Equations, printer: _Python) -> Iterator[str]:
    show = printer.doprint

    def argument(name: str, entries: list[str], brackets: str = "{}") -> list[str]:
        return [f"{name}={brackets[0]}{', '.join(entries)}{brackets[1]},"] if entries else []

    for k, x in enumerate(equations.moved):
        pairs = [(equations.drift[k], dt), *zip(equations.loading[k], equations.noises, strict=True)]
        pairs += [(source.loading[k], source.increment) for source in equations.sources]
        terms = [
            show(d) if size == 1 else f"{printer.parenthesize(size, 45)}*{show(d)}"
            for size, d in pairs
            if size != 0
        ]
        yield f"{' ' if k else '{'}{show(x)}: {' + '.join(terms) or 0}{'}' * (k == len(equations.moved) - 1)},"
    laws = {
        k: f"sl.laws.{KINDS[row[0]].__name__}({printer.stringify(row[1:], ', ')})"
        for k, row in enumerate(equations.laws)
        if row
    }
    observed = enumerate(zip(equations.observed, equations.observations, strict=True))
    yield from argument(
        "observe", [f"{name!r}: {laws.get(k) or show(value)}" for k, (name, value) in observed]
    )
    kinds = equations.between_samples
    if set(kinds.values()) <= {LINEAR}:
        yield from argument("inputs", list(map(show, kinds)), "[]")
    else:
        yield from argument("inputs", [f"{show(u)}: {kind!r}" for u, kind in kinds.items()])
    bounded = [
        (x, ends)
        for x, ends in zip(equations.state, equations.bounds, strict=True)
        if any(e.is_finite for e in ends)
    ]
    yield from argument("bounds", [f"{show(x)}: ({printer.stringify(ends, ', ')})" for x, ends in bounded])
    walls = zip(equations.state, equations.walls, strict=False)
    yield from argument(
        "walls", [f"{show(x)}: {kinds!r}" for x, kinds in walls if set(kinds) != {"truncate"}]
    )
    if (around := equations.neighbourhood) and around.cutoff is not None:
        positions = printer.stringify([equations.state[k] for k in around.positions], ", ")
        yield f"cutoff=sl.distance({positions}) < {show(around.cutoff)},"
    kinds_of_law = {True: "LogNormal", False: "Normal"}
    effects = [
        (show(e.symbol), kinds_of_law[e.kind == LOGNORMAL], printer.stringify(e[2:], ", "))
        for e in equations.random_effects
    ]
    yield from argument("effects", [f"{name}: sl.laws.{law}({numbers})" for name, law, numbers in effects])
