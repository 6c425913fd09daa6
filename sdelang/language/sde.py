"""Stochastic differential equations, with all that is known of them."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ParamSpec

import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.effects import with_effects
from sdelang.language.knowledge import Knowledge, split_bounds
from sdelang.language.model import Model
from sdelang.language.parsing import parse, unify
from sdelang.language.starts import require_possible_starts, with_starts
from sdelang.language.walls import read_walls

_P = ParamSpec("_P")


class SDE(Model):
    """A stochastic differential equation, or a system of them.

    Free symbols are parameters: `subs` gives them values, and `fit` estimates those that are left. Symbols
    that share a name are one symbol, and any symbol named t is time.

    Parameters
    ----------
    equations : dict
        From each state to its differential, which is linear in `dt` and in the increments from
        `wiener`.
    calculus : {"ito", "stratonovich"}
        How to read the noise. Stratonovich's form is converted to Itô's, which the model then shows.
    bounds : dict, optional
        From state or parameter to (low, high). A symbol with positive=True is bounded by zero anyway.
    observe : dict, optional
        From each column of the data to what it holds: an expression in the states, with errors from `normal`
        and averages from `exposure`, or one of `sl.laws`.
        A state that no column gives is hidden. Such a model is fitted by a filter.
    inputs : list or dict of sympy symbols, optional
        Measured columns that drive the system or size its errors, and have no equation. A dict says what each does
        between samples: "linear", as in a list; "hold"; or "impulse", which acts at once with that weight.
    walls : {"truncate", "reflect", "absorb", "periodic"}, pair or dict
        What happens at the bounds: for all, for the two ends, or by state. "truncate" suits a noise that vanishes
        there. An absorbed path is NaN from then on. Fits leave out the increments that a wall may have touched.
    priors : dict, optional
        From parameter to one of `sl.laws`. A fit then maximises the likelihood times the priors.
    start : dict or "stationary", optional
        From state to where it begins: a number, an expression in parameters, one of `sl.laws`, or "stationary".
    t_start : float, optional
        The time at which `start` holds. By default that is each path's first.
    effects : dict, optional
        From parameter to the Normal or LogNormal law from which each path draws its own. A fit estimates that law.

    Examples
    --------
    >>> x, dW = sp.Symbol("x"), sl.wiener("W")
    >>> sl.SDE({x: x * dW}, calculus="stratonovich")
    dx = x/2*dt + x*dW
    """

    _kind = "sde"

    def __init__(
        self,
        equations: Mapping[sp.Symbol, Any],
        *,
        calculus: str = "ito",
        bounds: Mapping[sp.Symbol, tuple[Any, Any]] | None = None,
        observe: Mapping[Any, Any] | None = None,
        inputs: Sequence[sp.Symbol] | Mapping[sp.Symbol, str] | None = None,
        walls: Any = "truncate",
        priors: Mapping[sp.Symbol, Any] | None = None,
        start: Mapping[sp.Symbol, Any] | str | None = None,
        t_start: float | None = None,
        effects: Mapping[sp.Symbol, Any] | None = None,
    ) -> None:
        named = [
            x for given in (equations, inputs) for x in (given if isinstance(given, Iterable) else [given])
        ]
        of_states, others = split_bounds(bounds, named)
        parsed = parse(equations, of_states, calculus, observe, inputs)
        if (known := with_effects(with_starts(parsed, start, t_start), effects)) is not parsed:
            require_possible_starts(parsed := unify(known))
        self._declared = Knowledge.read(parsed, others, priors)
        self._template, self._values = (
            replace(parsed, walls=read_walls(walls, parsed.state, parsed.bounds)),
            {},
        )
        self._check(self._template)


def without_keywords_of_an_sde(constructor: Callable[_P, None]) -> Callable[_P, None]:
    """Return the constructor, which now refuses by name any keyword that only an `SDE` takes."""
    lacking = inspect.signature(SDE).parameters.keys() - inspect.signature(constructor).parameters.keys()
    remedies = {
        "walls": "Write a wall as a steep force, or use a periodic box or boundary.",
        "inputs": "Write the forcing as an expression in sl.t.",
    }

    @functools.wraps(constructor)
    def checked(*args: _P.args, **keywords: _P.kwargs) -> None:
        for name in sorted(lacking & keywords.keys()):
            remedy = remedies.get(name, "Leave it out.")
            raise ModelError(f"{name}= is not supported for an sl.{type(args[0]).__name__}. {remedy}")
        constructor(*args, **keywords)

    return checked
