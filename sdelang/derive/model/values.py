"""The numbers of a model, in the order that its kernels take them."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from sdelang.derive.model.basis_expansion import Expander, function_constants, shapes_of
from sdelang.derive.model.canonical import Anonymised, Placeholder, System, anonymise
from sdelang.derive.model.dependence import Estimand
from sdelang.language.model import Model
from sdelang.language.spaces.basis import Basis, Shaped


def model_constants(system: System, expander: Expander) -> tuple[sp.Symbol, ...]:
    return (*system.parameters, *system.literals, *expander.constants)


def constant_values(
    anonymised: Anonymised, known: Mapping[sp.Symbol, float], bases: Sequence[Basis], starts: Sequence[int]
) -> dict[sp.Symbol, float]:
    """The value of each of `model_constants`, in their order. Parameters that are not `known` get zero."""
    system = anonymised.system
    literals = dict(zip(system.literals, map(float, anonymised.literals), strict=True))
    return {p: known.get(p, 0.0) for p in system.parameters} | literals | function_constants(bases, starts)


@dataclass(frozen=True)
class Values:
    """A model that has no unknowns left, taken apart into structure and numbers."""

    anonymised: Anonymised
    shapes: tuple[Shaped, ...]
    by_symbol: dict[sp.Symbol, float]
    table: np.ndarray

    @functools.cached_property
    def constants(self) -> np.ndarray:
        """For a kernel that has no constants but the model's."""
        return np.array(list(self.by_symbol.values()), dtype=float)

    @property
    def system(self) -> System:
        return self.anonymised.system


def values_of(model: Model) -> Values:
    anonymised = anonymise(model._template)
    functions = [model._values.get(source, source) for source in anonymised.functions]
    bases = [function.basis for function in functions]
    starts = np.cumsum([0, *(basis.size for basis in bases)])[:-1].tolist()
    constants = constant_values(anonymised, known_parameters(model), bases, starts)
    table = np.array([weight for function in functions for weight in function.weights], dtype=float)
    return Values(anonymised, shapes_of(bases), constants, table)


def known_parameters(model: Model) -> dict[sp.Symbol, float]:
    """The values that the model has, by the system's symbols."""
    anonymised = anonymise(model._template)
    pairs = zip(anonymised.system.parameters, anonymised.parameters, strict=True)
    # A regime is nothing to estimate. Whatever serves only one regime at a time sets its own value.
    values = dict.fromkeys(itertools.chain(*model._template.regimes[:1]), 0) | model._values
    return {ours: float(values[theirs]) for ours, theirs in pairs if theirs in values}


def free_estimands(model: Model) -> tuple[Estimand, ...]:
    """The parameters without a value and the unknown functions, as the system names them."""
    anonymised, known = anonymise(model._template), known_parameters(model)
    functions = [Placeholder(k) for k, source in enumerate(anonymised.functions) if source in model.unknowns]
    return (*(p for p in anonymised.system.parameters if p not in known), *functions)
