"""The basis functions that multiply each slot's derivatives. For a sum over partners, they are summed too."""

from collections.abc import Sequence

import sympy as sp

from sdelang.codegen.kernel import PairKernel
from sdelang.codegen.plan import Supplied
from sdelang.codegen.sweep import Side
from sdelang.derive.expansion import Expander
from sdelang.derive.pairs import PairTerms
from sdelang.derive.slots import Owner, owner_of
from sdelang.derive.steps import real
from sdelang.derive.system import Placeholder, System
from sdelang.language.calls import Call
from sdelang.language.pairs import PairSum
from sdelang.language.spaces.base import Patch, Shaped, dense_patch

UNIT = dense_patch([sp.S.One])[0]


class Sides:
    """A global basis becomes more sums for the point kernel to read. A local one fills a block of rows."""

    def __init__(
        self, system: System, shapes: Sequence[Shaped], expander: Expander, owners: Sequence[Owner]
    ) -> None:
        self._expander, self._owners = expander, [o for o in owners if isinstance(o, Placeholder)]
        self._terms = PairTerms(system, shapes) if system.equations.neighbourhood else None
        self._features: dict[tuple[sp.Expr, sp.Expr], sp.Symbol] = {}
        self._scattered: list[tuple[int, Patch, Patch]] = []
        self.blocks: list[Placeholder] = []  # the owner of each block

    def of(self, slot: sp.Expr) -> list[tuple[Owner, Side]]:
        if isinstance(slot, PairSum):
            return [(owner, side) for owner in self._owners for side in self._summed(slot, owner)]
        return [
            (owner_of(slot), p) for p in (self._expander.patches(slot) if isinstance(slot, Call) else [UNIT])
        ]

    def _summed(self, slot: PairSum, owner: Placeholder) -> list[Side]:
        assert self._terms is not None
        sides: list[Side] = []
        local, dense = sp.sift(
            self._terms.gradient(slot, owner), lambda ends: ends[0].start != 0, binary=True
        )
        for first, second in dense:
            ends = zip(first.values, second.values, strict=True)
            names = (self._features.setdefault(pair, real(f"feature{len(self._features)}")) for pair in ends)
            sides.append(first._replace(values=tuple(names)))
        if local:
            self._scattered += [(len(self.blocks), first, second) for first, second in local]
            sides.append(Supplied(len(self.blocks)))
            self.blocks.append(owner)
        return sides

    @property
    def inputs(self) -> tuple[sp.Symbol, ...]:
        """What the point kernel reads from the pair kernel's results."""
        return (*self._expander.sums.values(), *self._features.values())

    def pair_kernel(self) -> PairKernel | None:
        if self._terms is None or not self.inputs:
            return None
        sums = [self._terms.both(self._terms.summand(node)) for node in self._expander.sums]
        return PairKernel(*self._terms.record([*sums, *self._features]), tuple(self._scattered))
