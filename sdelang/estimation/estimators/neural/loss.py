"""A stage's loss in torch, printed from the same terms as the compiled kernels."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
import torch

from sdelang.codegen.kernel import Kernel, PairKernel
from sdelang.codegen.printers.torch import columns, torch_function
from sdelang.derive.assignments import reals
from sdelang.derive.densities.euler import nuisance_symbols
from sdelang.derive.model.basis_expansion import Expander
from sdelang.derive.model.canonical import Placeholder
from sdelang.derive.model.dependence import Estimand, estimands_in
from sdelang.derive.particles.pair_terms import PairTerms
from sdelang.derive.particles.separations import varies_by_partner
from sdelang.estimation.estimators.neural.mlp import MLP
from sdelang.estimation.increments.particles import ParticleIncrements
from sdelang.estimation.likelihoods.euler.kernels import over_increments
from sdelang.estimation.likelihoods.euler.stages import Stage
from sdelang.estimation.problem.problem import Problem
from sdelang.language.calls import Call, calls_in
from sdelang.language.pairs import PairSum

Tensors = tuple[dict[sp.Symbol, torch.Tensor], torch.Tensor]  # the constants, and the table


def by_name(kernel: Kernel) -> Callable[..., list[Any]]:
    """The kernel in torch, as a function of its inputs and of `Tensors`."""
    function = torch_function(kernel)
    return lambda inputs, constants, table: function(inputs, kernel.ordered(constants), table)


class Use(NamedTuple):
    """The network behind an unknown, and which of its entries the unknown is."""

    network: MLP
    place: tuple[int, int]


class WithNetworks:
    """Kernels that take the value of each call of a network as one more input."""

    def __init__(self, uses: Mapping[Placeholder, Use], calls: Sequence[Call]) -> None:
        self._uses, self.calls = uses, list(calls)
        self.given = dict(zip(calls, reals("network", len(calls)), strict=True))

    def compile(
        self, expander: Expander, wanted: Sequence[Sequence[sp.Expr]], base: Callable[[], Kernel]
    ) -> None:
        """`base` gives the kernel's other inputs, once everything has been expanded."""
        groups = [tuple(map(expander, group)) for group in (*wanted, *(node.args for node in self.calls))]
        frame = base()
        kernels = [
            replace(frame, inputs=(*frame.inputs, *self.given.values()), outputs=group) for group in groups
        ]
        functions = list(map(by_name, kernels))
        self.functions, self.arguments = functions[: len(wanted)], functions[len(wanted) :]
        used = sp.Tuple(*kernels[0].outputs, *dict(kernels[0].live_assignments()).values()).free_symbols
        nested = any(arg.has(Call) for node in self.calls for arg in node.args)
        self._needed = [nested or symbol in used for symbol in self.given.values()]

    def completed(
        self, inputs: list[torch.Tensor], numbers: Tensors, everything: bool = False
    ) -> list[torch.Tensor]:
        first, inputs = len(inputs), inputs + [torch.zeros(())] * len(self.calls)
        outputs: dict[object, tuple[torch.Tensor, ...]] = {}
        stacks: dict[object, torch.Tensor] = {}
        for k, node in enumerate(self.calls):
            if self._needed[k] or everything:
                network, place = self._uses[node.source]
                if node.args not in stacks:
                    # On a grid, a function of the place alone is the same in every frame.
                    found = (torch.as_tensor(a).double() for a in self.arguments[k](inputs, *numbers))
                    stacks[node.args] = torch.stack(torch.broadcast_tensors(*found))
                arguments, shape = stacks[node.args].reshape(len(node.args), -1), stacks[node.args].shape[1:]
                if any(node.orders):
                    inputs[first + k] = _derivative(network, place, arguments, node.orders).reshape(shape)
                else:
                    if (network, node.args) not in outputs:
                        outputs[network, node.args] = network(arguments)
                    inputs[first + k] = network.value(outputs[network, node.args], place).reshape(shape)
        return inputs


class _PartnerSums:
    """The sums over partners for some increments. If training moves none of them, they are found once."""

    def __init__(
        self,
        problem: Problem,
        nodes: Sequence[PairSum],
        uses: Mapping[Placeholder, Use],
        theta: np.ndarray,
        moving: Sequence[Estimand],
    ) -> None:
        assert isinstance(problem.increments, ParticleIncrements)
        self._increments, self._held, self.weight = problem.increments, None, 1
        self._networks = WithNetworks(uses, [node for node in calls_in(*nodes) if node.source in uses])
        terms = PairTerms(problem.system, problem.shapes, self._networks.given)
        if estimands_in(nodes).isdisjoint([*uses, *moving]):
            rows = np.flatnonzero(self._increments.keep)
            self._held = np.zeros((len(nodes), len(self._increments.keep)))
            self._held[:, rows] = self._increments.sums(
                rows, PairKernel(*terms.summing(nodes)), problem.numbers(theta)
            )
        else:
            summands = [terms.summand(node) for node in nodes]
            self._networks.compile(terms.expander, [summands], lambda: PairKernel(*terms.record([])).nearness)
            self.weight = len(self._increments.partners(self._increments.sample.rows[:32])[0]) // 128 + 1

    def __call__(self, rows: np.ndarray, numbers: Tensors) -> list[torch.Tensor]:
        if self._held is not None:
            return list(torch.from_numpy(self._held.take(rows, axis=1)))
        which, pairs = self._increments.partners(rows)
        inputs = self._networks.completed(_tensors(pairs), numbers)
        terms = columns(self._networks.functions[0](inputs, *numbers), inputs[0])
        return list(
            terms.new_zeros((len(rows), terms.shape[1])).index_add(0, torch.from_numpy(which), terms).T
        )


class Loss(ABC):
    weight = 1  # the cost of a row, in ordinary increments

    def __init__(self, problem: Problem, settings: Mapping[sp.Symbol, float]) -> None:
        self._problem, zeros = problem, np.zeros(problem.size)
        constants = {**problem.constants(zeros), **settings}
        self._constants = dict(
            zip(constants, torch.tensor(list(constants.values()), dtype=torch.float64), strict=True)
        )
        self._known = torch.tensor(problem.table(zeros)[problem.size :])

    @abstractmethod
    def __call__(self, theta: torch.Tensor, rows: np.ndarray) -> torch.Tensor:
        """The loss of each of these rows of the data."""

    def _numbers(self, theta: torch.Tensor) -> Tensors:
        scalars = {symbol: theta[k] for k, symbol in enumerate(self._problem.scalars)}
        return self._constants | scalars, torch.cat([theta, self._known])


class StageLoss(Loss):
    """Of θ, only the `moving` estimands may differ from `theta`."""

    def __init__(
        self,
        problem: Problem,
        stage: Stage,
        uses: Mapping[Placeholder, Use],
        settings: Mapping[sp.Symbol, float],
        theta: np.ndarray,
        moving: Sequence[Estimand],
    ) -> None:
        self._uses = uses
        terms = stage.terms(problem.roles, problem.noiseless, stage.estimands(problem.roles))
        super().__init__(problem, settings)
        calls = [node for node in problem.roles.calls(uses) if not varies_by_partner(node)]
        self._networks = WithNetworks(uses, calls)
        expander = Expander(problem.shapes, terms.assignments, self._networks.given)
        # How much each increment says about each call, which sets the scale of a drift network.
        own = [terms.slots.index(node) if node in terms.slots else None for node in calls]
        sensitivities = [
            [terms.score[a], terms.information.get((a, a), sp.S.Zero)] if a is not None else [] for a in own
        ]
        constants = (*nuisance_symbols(problem.noiseless).values(), *terms.settings)

        def base() -> Kernel:
            kernel = over_increments(problem.roles, problem.increments.layout, expander, constants, ())
            return replace(kernel, inputs=(*kernel.inputs, *expander.sums.values()))

        self._networks.compile(expander, [[terms.value], *sensitivities], base)
        self._sums = (
            _PartnerSums(problem, list(expander.sums), uses, theta, moving) if expander.sums else None
        )
        self.weight = self._sums.weight if self._sums else 1

    def __call__(self, theta: torch.Tensor, rows: np.ndarray) -> torch.Tensor:
        inputs, numbers = self._prepare(theta, rows, everything=False)
        return columns(self._networks.functions[0](inputs, *numbers), inputs[0])[:, 0]

    def variation(self, theta: torch.Tensor, rows: np.ndarray, node: Call) -> float:
        """The root mean square by which a cubic in each argument would change a call's value."""
        k, networks = self._networks.calls.index(node), self._networks
        inputs, numbers = self._prepare(theta, rows[: len(rows) // self.weight**2 + 1000], everything=True)
        score, information = columns(networks.functions[1 + k](inputs, *numbers), inputs[0]).detach().T
        arguments = columns(networks.arguments[k](inputs, *numbers), inputs[0]).detach()
        scaled = self._uses[node.source].network.standardised(arguments.T).T
        design = torch.column_stack([torch.ones_like(score), scaled, scaled**2, scaled**3])
        normal = design.T @ (information[:, None] * design)
        step = torch.linalg.pinv(normal.nan_to_num(), hermitian=True) @ (score @ design)
        return float((design @ step).square().mean().sqrt())

    def _prepare(
        self, theta: torch.Tensor, rows: np.ndarray, everything: bool
    ) -> tuple[list[torch.Tensor], Tensors]:
        problem, numbers = self._problem, self._numbers(theta)
        inputs = _tensors(problem.increments.sampled.kernel_inputs(rows)) + (
            self._sums(rows, numbers) if self._sums else []
        )
        return self._networks.completed(inputs, numbers, everything), numbers


def _tensors(arrays: Sequence[np.ndarray]) -> list[torch.Tensor]:
    return [torch.from_numpy(np.ascontiguousarray(array)) for array in arrays]


def _derivative(
    network: MLP, place: tuple[int, int], arguments: torch.Tensor, orders: tuple[int, ...]
) -> torch.Tensor:
    with torch.enable_grad():
        shift = torch.zeros_like(arguments, requires_grad=True)
        value = network.value(network(arguments + shift), place)
        for axis, order in enumerate(orders):
            for _ in range(order):
                value = torch.autograd.grad(value.sum(), shift, create_graph=True)[0][axis]
    return value
