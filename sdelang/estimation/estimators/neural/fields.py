"""A stage's loss on the frames of a field, in torch."""

from collections.abc import Mapping

import numpy as np
import sympy as sp
import torch

from sdelang.codegen.fields.grid import grid_for
from sdelang.codegen.fields.in_torch import as_tensors
from sdelang.codegen.fields.pointwise import scrambled
from sdelang.codegen.kernel import Kernel
from sdelang.derive.fields.jets import jets_in, places
from sdelang.derive.fields.transforms import in_modes, on_grid
from sdelang.derive.model.basis_expansion import Expander
from sdelang.derive.model.canonical import TIME, Placeholder
from sdelang.derive.model.values import model_constants
from sdelang.estimation.assembly.galerkin import FieldDrift
from sdelang.estimation.estimators.neural.loss import Loss, Use, WithNetworks, by_name
from sdelang.estimation.likelihoods.euler.fields import mode_weights, single_state_terms
from sdelang.estimation.likelihoods.euler.stages import Stage
from sdelang.estimation.problem.problem import Problem


class FieldLoss(Loss):
    """Networks are evaluated on the grid that a cubic in their place would need."""

    def __init__(
        self,
        problem: Problem,
        stage: Stage,
        uses: Mapping[Placeholder, Use],
        settings: Mapping[sp.Symbol, float],
        theta: np.ndarray,
        moving: object,
    ) -> None:
        _, kernel = single_state_terms(stage, problem.roles, problem.noiseless)
        super().__init__(problem, settings)
        drift = FieldDrift(problem, ())
        self._increments = drift.increments
        equation = drift.equation
        self._value = by_name(kernel)
        self._stage, fluxes = stage, [flux.value for flux in equation.terms.whole]
        times = self._increments.batch(self._increments.frames[::16]).times.tolist()
        grid = grid_for(equation, equation.terms.whole, scrambled(problem.numbers(theta)), times)
        self._grid = as_tensors(grid, torch.tensor(theta))
        self.weight = len(grid.places[0]) // 8 + 1
        self._roots = torch.tensor(np.sqrt(mode_weights(self._increments, stage)))
        self._networks = WithNetworks(uses, problem.roles.calls(uses))
        expander = Expander(problem.shapes, given=self._networks.given)
        inputs = (*places(equation.dim), TIME, *jets_in(sp.Tuple(*fluxes), equation.dim))
        constants = model_constants(problem.system, expander)
        self._networks.compile(
            expander,
            [fluxes],
            lambda: Kernel(inputs, constants, (*expander.assignments.definitions.items(),)),
        )

    def __call__(self, theta: torch.Tensor, rows: np.ndarray) -> torch.Tensor:
        batch = self._increments.batch(rows)
        states, changes, times, steps = (torch.tensor(part) for part in batch[1:])
        numbers = self._numbers(theta)
        inputs = self._networks.completed(
            [*self._grid.places, times[:, None], *on_grid(states, self._grid)], numbers
        )
        drift = in_modes(self._networks.functions[0](inputs, *numbers), self._grid, states)
        if not self._stage.subtracts_drift:
            drift = 0 * drift
        values = self._value([changes * self._roots, drift * self._roots, steps[:, None]], *numbers)[0]
        return (values * (self._roots > 0)).sum(dim=1)
