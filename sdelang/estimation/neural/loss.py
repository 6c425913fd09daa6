"""A stage's loss in torch, printed from the same terms as the compiled kernels."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp
import torch

from sdelang.codegen.torch_backend import columns, torch_function
from sdelang.derive.expansion import Expander
from sdelang.derive.likelihood import slack_symbols
from sdelang.derive.steps import reals
from sdelang.derive.system import Placeholder
from sdelang.estimation.neural.module import Trainee
from sdelang.estimation.problem import Problem
from sdelang.estimation.stages import Stage, over_increments
from sdelang.language.calls import Call


class Use(NamedTuple):
    """The network behind an unknown, and which of its entries the unknown is."""

    trainee: Trainee
    place: tuple[int, int]


class StageLoss:
    """The kernel takes the value of each call of a network as one more input."""

    def __init__(
        self,
        problem: Problem,
        stage: Stage,
        uses: Mapping[Placeholder, Use],
        settings: Mapping[sp.Symbol, float],
    ) -> None:
        self._problem, self._uses = problem, uses
        terms = stage.terms(problem.roles, problem.noiseless, mixed=False)
        self.calls: list[Call] = problem.roles.slots(uses)
        inputs = reals("network", len(self.calls))
        expander = Expander(problem.shapes, terms.steps, dict(zip(self.calls, inputs, strict=True)))
        # How much each increment says about each call, which sets the scale of a drift network.
        own = [terms.slots.index(node) if node in terms.slots else None for node in self.calls]
        wanted = [[terms.value], *(node.args for node in self.calls)]
        wanted += [
            [terms.score[a], terms.information.get((a, a), sp.S.Zero)] if a is not None else [] for a in own
        ]
        expanded = [tuple(map(expander, group)) for group in wanted]
        slack = tuple(slack_symbols(problem.noiseless).values())
        base = over_increments(
            problem.roles, problem.increments.arrangement, expander, (*slack, *terms.settings), ()
        )
        kernels = [replace(base, inputs=(*base.inputs, *inputs), outputs=group) for group in expanded]
        self._loss, *rest = map(torch_function, kernels)
        self._arguments, self._slopes = rest[: len(inputs)], rest[len(inputs) :]
        self._needed = [
            any(v.has(s) for v in (*kernels[0].outputs, *dict(kernels[0].live_steps()).values()))
            for s in inputs
        ]
        self._settings = torch.tensor(
            [settings.get(symbol, 0.0) for symbol in terms.settings], dtype=torch.float64
        )
        constants, table = problem.numbers(np.zeros(problem.size))
        self._constants = list(
            torch.tensor([*constants, problem.increments.step or 0.0], dtype=torch.float64)
        )
        self._known = torch.tensor(table[problem.size :])

    def __call__(self, theta: torch.Tensor, rows: np.ndarray) -> torch.Tensor:
        """The loss of each of these increments."""
        inputs, numbers, table = self._prepare(theta, rows, everything=False)
        return columns(self._loss(inputs, numbers, table), inputs[0])[:, 0]

    def variation(self, theta: torch.Tensor, rows: np.ndarray, node: Call) -> float:
        """The root mean square by which a cubic in each argument would change a call's value."""
        k = self.calls.index(node)
        inputs, numbers, table = self._prepare(theta, rows, everything=True)
        score, information = columns(self._slopes[k](inputs, numbers, table), inputs[0]).detach().T
        scaled = self._uses[node.source].trainee.standardised(
            columns(self._arguments[k](inputs, numbers, table), inputs[0]).detach()
        )
        design = torch.column_stack([torch.ones_like(score), scaled, scaled**2, scaled**3])
        normal = design.T @ (information[:, None] * design)
        step = torch.linalg.pinv(normal.nan_to_num(), hermitian=True) @ (score @ design)
        return float((design @ step).square().mean().sqrt())

    def _prepare(
        self, theta: torch.Tensor, rows: np.ndarray, everything: bool
    ) -> tuple[list[torch.Tensor], list[torch.Tensor], torch.Tensor]:
        problem = self._problem
        inputs = [torch.from_numpy(np.ascontiguousarray(c)) for c in problem.increments.kernel_inputs(rows)]
        numbers = list(self._constants)
        for k, index in enumerate(problem.parameter_constants):
            numbers[index] = theta[k]
        numbers += [*theta[problem.indices(problem.slack)], *self._settings]
        table, first = torch.cat([theta, self._known]), len(inputs)
        inputs += [torch.zeros(())] * len(self.calls)
        outputs: dict[object, tuple[torch.Tensor, ...]] = {}
        nested = any(arg.has(Call) for node in self.calls for arg in node.args)
        for k, node in enumerate(self.calls):
            if self._needed[k] or everything or nested:
                trainee, place = self._uses[node.source]
                arguments = columns(self._arguments[k](inputs, numbers, table), inputs[0])
                if any(node.orders):
                    inputs[first + k] = _derivative(trainee, place, arguments, node.orders)
                else:
                    if (trainee, node.args) not in outputs:
                        outputs[trainee, node.args] = trainee(arguments)
                    inputs[first + k] = trainee.value(outputs[trainee, node.args], place)
        return inputs, numbers, table


def _derivative(
    trainee: Trainee, place: tuple[int, int], arguments: torch.Tensor, orders: tuple[int, ...]
) -> torch.Tensor:
    with torch.enable_grad():
        shift = torch.zeros_like(arguments, requires_grad=True)
        value = trainee.value(trainee(arguments + shift), place)
        for axis, order in enumerate(orders):
            for _ in range(order):
                value = torch.autograd.grad(value.sum(), shift, create_graph=True)[0][:, axis]
    return value
