"""Systems of identical, interacting particles."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.equations import parse
from sdelang.language.model import Model
from sdelang.language.neighbourhood import read_neighbourhood


class ParticleSystem(Model):
    """The equations of one particle, which all of them follow, each with noise of its own.

    `pair_mean` and `pair_sum` run over its partners, and inside them `other(x)` is the partner's x.
    The number of particles comes from `x0` or from the data.

    box: makes the positions periodic. It is a length, one for each position, or a dict from state to
        a length or (low, high). The positions are the states inside `distance`, or else all.
    cutoff: only particles nearer than this interact, and the work grows as N, not N². To name the positions
        too, write it as `distance(x, y) < 1`.
    """

    _kind = "particles"

    def __init__(
        self,
        equations: Mapping[sp.Symbol, Any],
        *,
        box: Any = None,
        cutoff: Any = None,
        calculus: str = "ito",
        bounds: Mapping[sp.Symbol, tuple[Any, Any]] | None = None,
    ) -> None:
        parsed = parse(equations, bounds, calculus)
        neighbourhood = read_neighbourhood(parsed.state, parsed.expressions, box, cutoff)
        for x, ends, limits in zip(parsed.state, neighbourhood.box, parsed.bounds, strict=True):
            if ends and limits != (-sp.oo, sp.oo):
                raise ModelError(f"{x} has both a periodic box and bounds. Keep one of them.")
        self._template, self._values = replace(parsed, neighbourhood=neighbourhood), {}
        self._check(self._template)
