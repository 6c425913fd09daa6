"""Neural networks for unknown functions, as in Guo, Cialenco and Zhong, arXiv 2411.00002, section 3.5.

A pilot fit with polynomials in their place sets every scale. The networks and the other numbers are then
trained together. Last, with the networks held, Euler's estimator settles the other numbers and their errors.
"""

from dataclasses import replace

from sdelang.derive.model.canonical import Placeholder, anonymise
from sdelang.derive.model.dependence import estimands_in
from sdelang.derive.particles.separations import sums_in
from sdelang.errors import DataError, ModelError
from sdelang.estimation.combinations import Options
from sdelang.estimation.estimator import Data, Estimate
from sdelang.estimation.estimators.stagewise import Stagewise
from sdelang.estimation.notes import Note
from sdelang.estimation.problem.problem import Problem
from sdelang.language.model import Model
from sdelang.language.spaces.polynomial import Polynomial
from sdelang.memory import shortfall

_FEWEST_INCREMENTS = 100


class NeuralEstimator(Stagewise):
    def estimate(self, model: Model, data: Data, options: Options) -> Estimate:
        # Imported here, since it needs torch.
        from sdelang.estimation.estimators.neural.networks import train_networks

        networks, weights, initial, levels = train_networks(
            _pilot_problem(model, data, options), options, _networks_of(model)
        )
        values = {unknown: network.expansion for unknown, network in networks.items()}
        likelihood = self.likelihood_of(
            model._with(values), data, options := replace(options, initial=initial)
        )
        # A network makes each pass dear, so what the pilot's search has settled is not searched for again.
        rest = self.from_any_start(likelihood.on(likelihood.problem.settled_at(levels)), options)
        text = f"{', '.join(unknown.name for unknown in networks)}: networks with {weights:,} weights in all."
        if rest.problem.roles.free:
            text += " The errors shown take them as exact."
        return replace(
            rest, notes=(Note(text), *rest.notes), networks=tuple(networks.values()), network_weights=weights
        )


def _pilot_problem(model: Model, data: Data, options: Options) -> Problem:
    """Return the problem with a polynomial in the place of each network."""
    networks, expressions = _networks_of(model), anonymise(model._template).system.equations.expressions
    # Inside a sum over partners or a field, no single increment shows how much a function varies. A cubic does.
    hidden = estimands_in(expressions if model._kind == "field" else sums_in(*expressions))
    spaces = {network: Polynomial(3 if network in hidden else 0) for network in networks}
    problem = Problem(model, data, spaces, options.modes)
    _check_size(problem, networks)
    return problem


def _networks_of(model: Model) -> list[Placeholder]:
    networks = [unknown for unknown in model.unknowns if not unknown.space.linear]
    return [
        Placeholder(k) for k, source in enumerate(anonymise(model._template).functions) if source in networks
    ]


def _check_size(problem: Problem, estimands: list[Placeholder]) -> None:
    unknowns = [problem.original(estimand) for estimand in estimands]
    weights = sum(u.space.size(len(problem.arguments(o))) for o, u in zip(estimands, unknowns, strict=True))
    # Gradients, the optimiser's moments, averages and the generated code all grow with the weights.
    if too_large := shortfall(2000.0 * weights):
        raise ModelError(
            f"The networks have {weights:,} weights, which takes {too_large}. Use narrower layers."
        )
    if problem.increments.count < _FEWEST_INCREMENTS:
        raise DataError(
            f"Too few points for a network: {problem.increments.count} increments. Use at least "
            f"{_FEWEST_INCREMENTS}, or a small Polynomial for {unknowns[0].name}."
        )
