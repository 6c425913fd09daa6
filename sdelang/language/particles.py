"""Systems of identical, interacting particles."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.model import Model
from sdelang.language.neighbourhood import read_neighbourhood
from sdelang.language.observations import Exposure
from sdelang.language.pairs import PairSum
from sdelang.language.parsing import parse
from sdelang.language.sde import without_keywords_of_an_sde


class ParticleSystem(Model):
    """Identical, interacting particles, given by the equations of one. Each has noise of its own.

    `pair_mean` and `pair_sum` run over its partners, and inside them `other(x)` is the partner's x. The
    number of particles comes from `x0` or from the data.

    Parameters
    ----------
    equations : dict
        From each state of one particle to its differential.
    box : number, sequence or dict, optional
        Makes the positions periodic. It is a length, one for each position, or a dict from state to a
        length or (low, high). The positions are the states inside `distance`, or else all.
    cutoff : number or inequality, optional
        Only particles nearer than this interact, and the work grows as N, not N². To name the positions
        too, write it as `distance(x, y) < 1`.
    calculus : {"ito", "stratonovich"}
        How to read the noise. Stratonovich's form is converted to Itô's, which the model then shows.
    bounds : dict, optional
        From state to (low, high). Simulations use full truncation, and fits leave out the increments
        that start on a bound.
    observe : dict, optional
        As for `SDE`. To fit, it must list the positions, whose velocities are then the hidden states.

    Examples
    --------
    >>> x, dW = sp.Symbol("x"), sl.wiener("W")
    >>> flock = sl.ParticleSystem({x: sl.pair_mean(sl.other(x) - x) * sl.dt + 0.1 * dW})
    >>> sl.simulate(flock, np.linspace(0, 1, 20), t_end=1, dt=0.01, seed=0).values.shape
    (1, 101, 20, 1)
    """

    _kind = "particles"

    @without_keywords_of_an_sde
    def __init__(
        self,
        equations: Mapping[sp.Symbol, Any],
        *,
        box: Any = None,
        cutoff: Any = None,
        calculus: str = "ito",
        bounds: Mapping[sp.Symbol, tuple[Any, Any]] | None = None,
        observe: Mapping[Any, Any] | None = None,
    ) -> None:
        parsed = parse(equations, bounds, calculus, observe)
        if any(y.has(Exposure, PairSum) for y in parsed.observations):
            raise ModelError(
                "The observations of particles cannot hold an exposure or a sum over partners. "
                "Observe their own states, as in observe={x: x + r*e}."
            )
        neighbourhood = read_neighbourhood(parsed.state, parsed.expressions, box, cutoff)
        for x, ends, limits in zip(parsed.state, neighbourhood.box, parsed.bounds, strict=True):
            if ends and limits != (-sp.oo, sp.oo):
                raise ModelError(f"{x} has both a periodic box and bounds. Keep one of them.")
        self._template, self._values = replace(parsed, neighbourhood=neighbourhood), {}
        self._check(self._template)
