"""Models: equations, and values for some of what they leave open."""

import copy
import functools
import itertools
from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import sympy as sp

from sdelang.errors import ModelError
from sdelang.language import printing
from sdelang.language.calls import Call, apply_formula, call, is_plain_call, replace_calls
from sdelang.language.discontinuities import jumps_with
from sdelang.language.effects import at_deviations
from sdelang.language.equations import Equations
from sdelang.language.field_noise import Conserved
from sdelang.language.fields import Field
from sdelang.language.fitted import Coefficient, Expansion, Writer, exactly
from sdelang.language.inputs import require_plain_impulses
from sdelang.language.jumps import require_valid_rate
from sdelang.language.knowledge import Knowledge
from sdelang.language.numerics.exponentials import absorb_factors
from sdelang.language.pairs import check_pairs
from sdelang.language.parsing import unify
from sdelang.language.regimes import Choice, in_regime, require_valid_chain
from sdelang.language.spaces.space import Space
from sdelang.language.starts import require_possible_starts
from sdelang.language.symbols import as_expression, check_semidefinite
from sdelang.language.tracked import Tracked
from sdelang.language.unknown import Entry, Unknown
from sdelang.terminal import for_printing


class Model:
    """What SDEs, particle systems and SPDEs share. Use it in annotations and with `isinstance`.

    A model without parameters or unknowns can be simulated, and one with them can be fitted.

    Examples
    --------
    >>> x, k, s = sp.symbols("x k s")
    >>> model = sl.SDE({x: -k * x * sl.dt + s * sl.wiener("W")})
    >>> isinstance(model, sl.Model), model.parameters
    (True, (k, s))
    >>> model.drift, model.covariance
    (Matrix([[-k*x]]), Matrix([[s**2]]))
    """

    _kind: ClassVar[str]  # the key under which each verb finds its handling of this class

    # Values stay beside the template, not in it, so that new values reuse all derived work.
    _template: Equations
    _values: dict[Any, Any]
    _declared: Knowledge | None = None

    @functools.cached_property
    def _knowledge(self) -> Knowledge:
        declared = self._declared or Knowledge()
        implies = self._template.starts or self._template.regimes or self._template.laws
        return declared.with_implied_bounds(self._written) if implies else declared

    @property
    def state(self) -> tuple[sp.Symbol, ...]:
        """The state variables, in the order of the equations."""
        return self._template.moved

    @property
    def _state(self) -> tuple[sp.Symbol, ...]:
        """The states and then the inputs, as kernels take them."""
        return self._template.state

    @property
    def noises(self) -> tuple[sp.Symbol, ...]:
        """The Wiener increments, in the order that `simulate(noise=...)` takes them."""
        return self._template.noises

    @functools.cached_property
    def parameters(self) -> tuple[sp.Symbol, ...]:
        """The symbols that still have no value, ordered by name. Effects and regimes are drawn instead."""
        drawn = self._template.drawn
        return tuple(p for p in self._template.parameters if p not in self._values and p not in drawn)

    @functools.cached_property
    def unknowns(self) -> tuple[Unknown, ...]:
        """The functions that are still to be learned."""
        functions = self._template.functions
        return tuple(f for f in functions if isinstance(f, Unknown) and f not in self._values)

    @property
    def drift(self) -> sp.ImmutableMatrix:
        """f, as a column. Like `covariance`, it leaves out any jumps."""
        return sp.ImmutableMatrix(self._written.drift[: len(self.state)])

    @property
    def covariance(self) -> sp.ImmutableMatrix:
        """Σ = σσᵀ."""
        return sp.ImmutableMatrix(self._written.covariance)[: len(self.state), : len(self.state)]

    @property
    def bounds(self) -> dict[sp.Symbol, tuple[sp.Expr, ...]]:
        """(low, high) for each state or free parameter that was given a bound."""
        pairs = zip(self._state, self._template.bounds, strict=True)
        declared = {
            self._open(name): tuple(ends) for name, *ends in self._knowledge.about(self.parameters).bounds
        }
        return {x: ends for x, ends in pairs if ends != (-sp.oo, sp.oo)} | declared

    def subs(self, values: Any, value: Any = None) -> Self:
        """A new model with values filled in.

        Parameters
        ----------
        values : dict, or one key
            Keys are parameters, unknowns or their names. A parameter takes a number, an expression, or a
            torch tensor to differentiate by. An unknown takes a function of sympy arguments, such as
            `lambda x: -x`. An effect or a regime that is given a value is no longer drawn.
        value : optional
            The value, if `values` is one key.

        Returns
        -------
        Model
            Of the same class.

        Examples
        --------
        >>> x, k, s = sp.symbols("x k s")
        >>> model = sl.SDE({x: -k * x * sl.dt + s * sl.wiener("W")})
        >>> model.subs({k: 2, s: 0.5})
        dx = -2*x*dt + 0.5*dW
        """
        pairs = dict(values) if value is None else {values: value}
        if (chain := self._template.chain) and (
            keys := [key for key in pairs if str(key) == chain.symbol.name]
        ):
            if (number := pairs.pop(keys[0])) not in range(len(chain.rates)):
                raise ModelError(
                    f"The regimes of {chain.symbol} are 0 to {len(chain.rates) - 1}; got {number!r}."
                )
            return self._with_equations(in_regime(self._template, int(number))).subs(pairs)
        drawn = tuple(row for row in self._template.effects if row[0].name not in map(str, pairs))
        if drawn != self._template.effects:
            return self._with_equations(replace(self._template, effects=drawn)).subs(pairs)
        given: dict[Any, Any] = {}
        for key, new in pairs.items():
            if given.setdefault(own := self._open(key), new) is not new and given[own] != new:
                raise ModelError(
                    f"{own.name} is given two values, and symbols of one name are one parameter. Rename one."
                )
        numbers: dict[Any, Any] = {}
        formulas: dict[Any, Any] = {}
        for key, new in given.items():
            if isinstance(key, Unknown):
                if not callable(new) or isinstance(new, sp.Symbol):
                    raise ModelError(f"{key.name} is a function, so its value is one too: lambda x: -x.")
                formulas[key] = new
                continue
            if hasattr(new, "requires_grad"):
                numbers[key] = Tracked.of(new, key.name)
                continue
            new = as_expression(new, f"The value of {key}")
            if new.is_number and not new.is_real:
                raise ModelError(f"The value of {key} must be real and finite; got {new}.")
            (numbers if new.is_number else formulas)[key] = new
        self._knowledge.require_within(numbers)
        model = self._with(numbers)
        if formulas:
            model._template = unify(self._template.map(lambda e: _substitute(e, formulas)))
            self._check(model._template)
            model._values = {_twin(key, model._template): v for key, v in model._values.items()}
        if model._template.starts:
            require_possible_starts(model._written)
        if model._template.regimes and (chain := model._written.chain):
            require_valid_chain(chain)
        for source in model._template.sources:
            require_valid_rate(source.increment.name, model._fill(source.rate, exactly))
        correlation = sp.Matrix(model._template.correlation)
        if not correlation.is_Identity and correlation.has(*numbers):
            filled = correlation.applyfunc(lambda e: model._fill(e, exactly))
            check_semidefinite(filled, ", ".join(map(str, self.noises)))
        return model

    @property
    def _names(self) -> tuple[str, ...]:
        """Of the numbers that make up a point of its paths."""
        return tuple(x.name for x in self._state)

    @property
    def _columns(self) -> tuple[str, ...]:
        """The names of the columns of its data."""
        observed = self._template.observed
        return (*observed, *self._names[len(self.state) :]) if observed else self._names

    @property
    def _latent(self) -> Self:
        """The same dynamics, with every state seen exactly and none of them started."""
        equations = self._template
        return (
            self._with_equations(equations.unstarted.observing((), ()))
            if equations.observed or equations.starts
            else self
        )

    @property
    def _individual(self) -> Self:
        """The model of a typical path. Each effect's deviation is a parameter, which a path may replace by its own."""
        deviations = [effect.deviation for effect in self._template.random_effects]
        if not deviations:
            return self
        return self._with_equations(at_deviations(self._template, deviations))._with(
            dict.fromkeys(deviations, 0.0)
        )

    def _with_equations(self, equations: Equations) -> Self:
        """Return a model of the same class and values, with other equations."""
        model = copy.copy(self)
        model._template = equations
        return model

    def _in_spaces(self, spaces: Mapping[Unknown, Space]) -> Self:
        """Return the model in which these unknowns have other spaces."""

        def swapped(node: Call) -> sp.Expr:
            if (space := spaces.get(unknown := node.source)) is None:
                return node
            space.check(unknown.name, len(node.args))
            matrix = {"matrix": replace(unknown.matrix, space=space)} if isinstance(unknown, Entry) else {}
            return call(replace(unknown, space=space, **matrix), node.args, node.orders)

        return self._with_equations(self._template.map(lambda expression: replace_calls(expression, swapped)))

    def _check(self, equations: Equations) -> None:
        """Refuse terms that belong to another kind of model."""
        require_plain_impulses(equations)
        if equations.jumps and self._kind != "sde":
            raise ModelError("Jumps are not supported for particles or fields. They need an sl.SDE.")
        for expression in itertools.filterfalse(is_plain_call, dict.fromkeys(equations.expressions)):
            if expression.has(Choice) and not (equations.regimes and self._kind == "sde"):
                raise ModelError(
                    "Regimes are not supported for particles or fields, or in subs. They need an sl.SDE."
                )
            check_pairs(expression, equations.neighbourhood is not None)
            if equations.modes is None and expression.has(Field, Conserved):
                raise ModelError(
                    f"The term {expression} holds a field, or the noise of one. Declare the model with sl.SPDE."
                )

    def _open(self, key: Any) -> Any:
        """The parameter or unknown that `key` names."""
        name = getattr(key, "name", key)
        candidates = {item.name: item for item in (*self.parameters, *self.unknowns)}
        if not isinstance(name, str) or name not in candidates:
            raise ModelError(
                f"{name} is not a parameter or unknown of this model. "
                f"Those without a value are: {', '.join(candidates) or 'none'}."
            )
        return candidates[name]

    def _with(self, values: Mapping[Any, Any]) -> Self:
        model = copy.copy(self)
        model._values = {**self._values, **values}
        return model

    def _without(self, names: Container[str]) -> Self:
        model = copy.copy(self)
        model._values = {key: value for key, value in self._values.items() if key.name not in names}
        return model

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out cached properties, for copies and for pickles."""
        return {"_template": self._template, "_values": self._values, "_declared": self._declared}

    @functools.cached_property
    def _numbers(self) -> dict[sp.Symbol, Any]:
        return {key: value for key, value in self._values.items() if isinstance(key, sp.Symbol)}

    def _fill(self, expression: sp.Expr, write: Writer) -> sp.Expr:
        def written(node: Call) -> sp.Expr:
            function = self._values.get(node.source, node.source)
            if not isinstance(function, Expansion):
                return node
            return apply_formula(lambda *args: function.formula(args, write), node)

        numbers = {
            p: write(v) if isinstance(v, Coefficient) else sp.sympify(v) for p, v in self._numbers.items()
        }
        return absorb_factors(replace_calls(expression.xreplace(numbers), written))

    @functools.cached_property
    def _written(self) -> Equations:
        return self._template.map(lambda e: self._fill(e, exactly))

    def _display(self) -> printing.Display:
        display = printing.Display()
        display.add_equations(self._template.map(lambda e: self._fill(e, display.write)))
        display.add_knowledge((self._declared or Knowledge()).about(self.parameters))
        return display

    @for_printing
    def __repr__(self) -> str:
        return self._display().text()

    def _latex(self, printer: Any) -> str:
        return self._display().latex()

    def _repr_latex_(self) -> str:
        return f"$${self._display().latex()}$$"

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self) or self._written != other._written:
            return False
        return self._knowledge.about(self.parameters) == other._knowledge.about(other.parameters)

    def __hash__(self) -> int:
        return hash(self._written)


def _substitute(expression: sp.Expr, formulas: Mapping[Any, Any]) -> sp.Expr:
    def written(node: Call) -> sp.Expr:
        if node.source not in formulas:
            return node
        formula, what = formulas[node.source], f"The value of {node.source.name}"
        variables = [sp.Dummy(real=True) for _ in node.args]
        differentiated = [x for x, order in zip(variables, node.orders, strict=True) if order]
        if any(jumps_with(as_expression(formula(*variables), what), x) for x in differentiated):
            raise ModelError(
                f"{what} jumps, and the model needs its derivative. Smooth the jump, for example with tanh."
            )
        return apply_formula(lambda *args: as_expression(formula(*args), what), node)

    symbols = {key: new for key, new in formulas.items() if isinstance(key, sp.Symbol)}
    return replace_calls(expression.xreplace(symbols), written)


def _twin(key: Any, equations: Equations) -> Any:
    """The symbol that now carries `key`'s name: a substitution may have brought in another."""
    return next((p for p in equations.parameters if isinstance(key, sp.Symbol) and p.name == key.name), key)


def require_model(model: Any, verb: str) -> None:
    if not isinstance(model, Model):
        hint = " For a fit, pass result.model." if hasattr(model, "model") else ""
        raise ModelError(f"{verb} takes a model such as sl.SDE(...), not {type(model).__name__}.{hint}")


def require_complete(model: Any, verb: str, drawn: bool = False) -> None:
    """Refuse a model with parameters or unknowns that have no value, or with `drawn` ones unless those are fine."""
    require_model(model, verb)
    if model._template.drawn and not drawn:
        name = model._template.drawn[0]
        raise ModelError(
            f"{verb} is not supported with effects or regimes: each path has its own {name}. "
            f"Choose one with model.subs({{{name}: ...}})."
        )
    missing = [item.name for item in (*model.parameters, *model.unknowns)]
    if missing:
        raise ModelError(
            f"{verb} needs a value for {', '.join(missing)}. Give values with "
            f"model.subs({{{missing[0]}: ...}}), or fit the model to data and use result.model."
        )
