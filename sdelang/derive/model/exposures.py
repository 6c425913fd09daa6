"""The averages over time that a model's observations hold."""

from typing import NamedTuple

import sympy as sp

from sdelang.language.equations import Equations
from sdelang.language.observations import Exposure


class Exposed(NamedTuple):
    value: sp.Expr
    share: sp.Expr  # of a step, at its end
    steps: int  # whose means are averaged


def exposures_in(equations: Equations) -> dict[Exposure, Exposed]:
    nodes = (node for y in equations.observations for node in sp.ordered(y.atoms(Exposure)))
    return {
        node: Exposed(node.args[0], sp.Min(node.args[1], 1), int(sp.ceiling(node.args[1]))) for node in nodes
    }
