"""sympy expressions as lines of Python, each shared subexpression computed once.

Functions are written under NumPy's names. Each backend supplies them in its own way.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import sympy as sp
from sympy.codegen import cfunctions
from sympy.core.relational import Relational

from sdelang.errors import ModelError
from sdelang.language.primitives import Denominator, Dot, IfPositive, Nearest, Norm, Power
from sdelang.language.regimes import Choice

_SAME_NAME = ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "erfc", "gamma", "sign")
_FUNCTIONS = {
    **{getattr(sp, name): name for name in (*_SAME_NAME, "floor")},
    **{getattr(sp, f"a{n}"): f"arc{n}" for n in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    sp.Abs: "absolute",
    sp.ceiling: "ceil",
    sp.loggamma: "gammaln",
    sp.Not: "logical_not",
    cfunctions.expm1: "expm1",
    cfunctions.log1p: "log1p",
    sp.Mod: "remainder",
    Power: "power",
}
_IDENTITIES: dict[type, Any] = {
    sp.sec: lambda x: 1 / sp.cos(x),
    sp.csc: lambda x: 1 / sp.sin(x),
    sp.cot: lambda x: sp.cos(x) / sp.sin(x),
    sp.sech: lambda x: 1 / sp.cosh(x),
    sp.csch: lambda x: 1 / sp.sinh(x),
    sp.coth: lambda x: 1 / sp.tanh(x),
    sp.acot: lambda x: sp.atan(1 / x),
    sp.sinc: lambda x: IfPositive(sp.Abs(x), sp.sin(x) / x, 1),
    sp.factorial: lambda x: sp.gamma(x + 1),
    sp.frac: lambda x: x - sp.floor(x),
    sp.Heaviside: lambda x, middle=sp.S.Half: IfPositive(x, 1, IfPositive(-x, 0, middle)),
    Norm: lambda *parts: sp.sqrt(sp.Add(*(part**2 for part in parts))),
    Choice: Choice.written_out,
    sp.ITE: lambda test, a, b: (test & a) | (~test & b),
    # Everything here is real; sympy adds these where it cannot prove that.
    sp.re: lambda x: x,
    sp.conjugate: lambda x: x,
    sp.im: lambda x: sp.S.Zero,
}

_SUM, _PRODUCT, _POWER, ATOM = range(4)
FUNCTION_DEPTH = 10  # a function takes about as long as so many additions
Text = tuple[str, int]  # source, and how tightly it binds


class Lines:
    """Assignments that compute some results. `names` maps the symbols that already have values."""

    def __init__(
        self,
        names: dict[sp.Symbol, str],
        assignments: Sequence[tuple[sp.Symbol, sp.Expr]],
        results: Iterable[sp.Expr],
        specials: list[sp.Lambda] | None = None,
    ) -> None:
        self.lines: list[str] = []
        self.functions: set[str] = set()
        # What each `special<k>` in the source stands for.
        self.specials = [] if specials is None else specials
        self._known: dict[sp.Basic, str] = dict(names)
        self._uses: Counter[sp.Basic] = Counter()
        self._depths: dict[sp.Basic, int] = {}
        for expression in (*(value for _, value in assignments), *results):
            self._count(expression)
        for symbol, value in assignments:
            self._uses[value] += 1
            self._depths[symbol] = self._depth(value)
            self._known[symbol] = self._operand(value, ATOM)

    def __call__(self, expression: sp.Basic) -> str:
        return self._text(expression)[0]

    def _count(self, node: sp.Basic) -> None:
        self._uses[node] += 1
        if self._uses[node] == 1:
            for arg in node.args:
                self._count(arg)

    def _depth(self, node: sp.Basic) -> int:
        """Roughly how long a value takes. Slow operands go last, so that the rest need not wait."""
        if isinstance(node, Denominator):
            return self._depth(node.args[0])
        if node not in self._depths:
            own = FUNCTION_DEPTH if isinstance(node, sp.Function) else 1
            self._depths[node] = own + max(map(self._depth, node.args)) if node.args else 0
        return self._depths[node]

    def _operand(self, node: sp.Basic, binding: int) -> str:
        text, own = self._text(node)
        return text if own >= binding else f"({text})"

    def _text(self, node: sp.Basic) -> Text:
        if node not in self._known:
            if node.is_Atom:
                return _literal(node)
            text = self._compound(node)
            if self._uses[node] < 2:
                return text
            self._assign(node, text[0])
        return self._known[node], ATOM

    def call(self, function: str, *arguments: str) -> Text:
        self.functions.add(function)
        return f"{function}({', '.join(arguments)})", ATOM

    def _compound(self, node: sp.Basic) -> Text:
        if node.is_Add:
            return self._sum(node.args)
        if node.is_Mul:
            return self._product(node.args)
        if node.is_Pow:
            return self._power(*node.args)
        if isinstance(node, Relational):
            return f"({self(node.lhs)} {node.rel_op} {self(node.rhs)})", ATOM
        if isinstance(node, sp.And | sp.Or | sp.Max | sp.Min):
            return self._chain(node)
        if isinstance(node, IfPositive):
            return self.call("where", f"{self(node.args[0])} > 0.0", *map(self, node.args[1:]))
        if isinstance(node, Denominator):
            self._uses[node.args[0]] += 1
            value, rounding = self(node.args[0]), self(sp.Abs(node.args[1]))
            return self.call("where", f"{self.call('absolute', value)[0]} < {rounding}", "0.0", value)
        if isinstance(node, sp.Piecewise):
            return self._cases(node.args)
        if isinstance(node, Dot):
            return self.call("dot", "table", self(node.args[0]), self._stacked(node.args[1:]))
        if isinstance(node, Nearest):
            return self.call("floor", f"{self(node.args[0])} + 0.5")
        if isinstance(node, sp.floor):
            return self.call("floor", self(node.args[0]))
        if node.func in _FUNCTIONS:
            return self.call(_FUNCTIONS[node.func], *map(self, node.args))
        if node.func in _IDENTITIES:
            return self._text(_IDENTITIES[node.func](*node.args))
        if not isinstance(node, sp.Function):
            raise ModelError(f"No code can be generated for {type(node).__name__}. Write it out.")
        return self._special(node)

    def _stacked(self, factors: Sequence[sp.Expr]) -> str:
        """One name for a list of factors, which many sums may share."""
        if (key := sp.Tuple(*factors)) not in self._known:
            self._assign(key, self.call("stack", f"({', '.join(map(self, factors))},)")[0])
        return self._known[key]

    def _assign(self, node: sp.Basic, text: str) -> None:
        self._known[node] = f"v{len(self.lines)}"
        self.lines.append(f"{self._known[node]} = {text}")

    def _sum(self, terms: Sequence[sp.Expr]) -> Text:
        first, *rest = (self._operand(term, _PRODUCT) for term in sorted(terms, key=self._depth))
        return first + "".join(f" - {t[1:]}" if t[0] == "-" else f" + {t}" for t in rest), _SUM

    def _product(self, factors: Sequence[sp.Expr]) -> Text:
        negative = factors[0].is_Number and factors[0] < 0
        above, below = [], []
        for factor in sorted((-factors[0], *factors[1:]) if negative else factors, key=self._depth):
            if factor.is_Pow and factor.exp.is_Number and factor.exp < 0 and self._divides(factor):
                below.append(self._operand(sp.Pow(factor.base, -factor.exp), _POWER))
            elif factor != 1:
                above.append(self._operand(factor, _POWER))
        return ("-" if negative else "") + " / ".join([" * ".join(above) or "1.0", *below]), _PRODUCT

    def _divides(self, reciprocal: sp.Expr) -> bool:
        """Whether to divide, or to multiply by a reciprocal that is worked out anyway."""
        return self._uses[reciprocal] < 2

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Text:
        if not (exponent.is_Rational and exponent.q <= 2 and abs(exponent) <= 64):
            return self.call("power", self(base), self(exponent))
        text = self.call("sqrt", self(base))[0] if exponent.q == 2 else self._operand(base, ATOM)
        if 2 < abs(exponent.p) <= 8 and not text.endswith(")"):
            # NumPy would call pow for each element.
            text = f"({' * '.join([text] * abs(exponent.p))})"
        elif abs(exponent.p) != 1:
            text = f"{text}**{abs(exponent.p)}"
        return (f"1.0 / {text}", _PRODUCT) if exponent < 0 else (text, _POWER)

    def _chain(self, node: sp.Basic) -> Text:
        # sympy keeps these arguments in a set, whose order differs between processes.
        first, *rest = (self._operand(arg, ATOM) for arg in sp.ordered(node.args))
        if isinstance(node, sp.And | sp.Or):
            return f"({(' & ' if isinstance(node, sp.And) else ' | ').join([first, *rest])})", ATOM
        for other in rest:
            first, _ = self.call("maximum" if isinstance(node, sp.Max) else "minimum", first, other)
        return first, ATOM

    def _cases(self, pieces: Sequence[sp.Tuple]) -> Text:
        if not pieces:
            return "nan", ATOM
        value, condition = pieces[0]
        if condition == sp.true:
            return self._text(value)
        return self.call("where", self(condition), self(value), self._cases(pieces[1:])[0])

    def _special(self, node: sp.Function) -> Text:
        """A function that no backend has built in. Its numeric arguments stay inside it."""
        symbols = sorted(node.free_symbols, key=str)
        arguments = [a for a in node.args if isinstance(a, sp.Expr) and a.free_symbols]
        if any(not isinstance(a, sp.Expr) and a.free_symbols for a in node.args):
            arguments = symbols
        arguments = list(dict.fromkeys(arguments)) or [node.args[-1]]
        variables = sp.symbols(f"z:{len(arguments)}")
        renaming = dict(zip(arguments, variables, strict=True))
        function = sp.Lambda(variables, node.func(*(a.xreplace(renaming) for a in node.args)))
        if function not in self.specials:
            self.specials.append(function)
        return self._call_special(self.specials.index(function), [self(a) for a in arguments])

    def _call_special(self, index: int, arguments: list[str]) -> Text:
        return f"special{index}({', '.join(arguments)})", ATOM


def _literal(atom: sp.Basic) -> Text:
    if atom.is_Symbol:
        raise AssertionError(f"{atom} is neither an input, a constant nor a step of its kernel")
    if atom in (sp.true, sp.false):
        return str(bool(atom)), ATOM
    if atom is sp.zoo or not (atom.is_extended_real or atom is sp.nan):
        return "nan", ATOM
    text = repr(float(atom))
    return text, _PRODUCT if text.startswith("-") else ATOM
