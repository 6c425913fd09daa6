"""Making a model's networks from a pilot fit, and training them through the stages of a method."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp
import torch

from sdelang.codegen.runtime.random import key_from
from sdelang.derive.densities.euler import floors, regularisers
from sdelang.derive.densities.terms import scales
from sdelang.derive.model.canonical import Placeholder
from sdelang.derive.model.dependence import Estimand, estimands_in
from sdelang.errors import FitError
from sdelang.estimation.combinations import Options
from sdelang.estimation.driver.maximise import Start
from sdelang.estimation.driver.projection import VariableProjection
from sdelang.estimation.estimator import TrainedNetwork
from sdelang.estimation.estimators.maximum_likelihood import MaximumLikelihood
from sdelang.estimation.estimators.neural.fields import FieldLoss
from sdelang.estimation.estimators.neural.loss import Loss, StageLoss, Use
from sdelang.estimation.estimators.neural.mlp import MLP, shapes_of
from sdelang.estimation.estimators.neural.training import Group, Split, train
from sdelang.estimation.likelihoods.euler.kinds import euler_likelihood
from sdelang.estimation.likelihoods.euler.stages import METHODS, Stage, state_scales
from sdelang.estimation.optimise.minimise import require_defined
from sdelang.estimation.problem.initial_values import read_initial
from sdelang.estimation.problem.problem import Problem
from sdelang.language.spaces.neural import weight_count
from sdelang.language.unknown import Entry, Unknown, entries

# Training moves the other numbers in units of this many of their standard errors.
_STRIDE = 30
# A drift is several times its root mean square at the edges of the data, and tanh must reach that.
_HEADROOM = 5
_SCALE_SAMPLE = 500_000
_LOSSES: dict[str, Callable[..., Loss]] = {"sde": StageLoss, "particles": StageLoss, "field": FieldLoss}


class Trained(NamedTuple):
    networks: dict[Unknown, TrainedNetwork]
    weights: int
    parameters: dict[sp.Symbol, float]  # where training left them
    levels: dict[Placeholder, int]  # the resolutions that the pilot chose


def train_networks(problem: Problem, options: Options, estimands: list[Placeholder]) -> Trained:
    random = np.random.default_rng(key_from(options.seed))
    with np.errstate(all="ignore"), torch.enable_grad():
        pilot = _pilot(problem, options, estimands)
        problem, theta = pilot.problem, pilot.theta
        generator = torch.Generator().manual_seed(int(random.integers(2**63)))
        uses = _make_networks(problem, estimands, theta, generator)
        split = Split.of(np.flatnonzero(problem.increments.sampled.keep), random)
        for stage in METHODS[options.method]:
            theta = _train_stage(pilot, stage, uses, theta, split, random)
    networks = {
        problem.original(other): TrainedNetwork(
            use.network.expansion(problem.original(other).name, use.place),
            problem.arguments(other),
            problem.argument_values(other).sample,
        )
        for other, use in uses.items()
    }
    weights = sum(weight_count(network.layers) for network in {use.network for use in uses.values()})
    parameters = [other for other in problem.roles.free if isinstance(other, sp.Symbol)]
    values = {problem.original(p): theta[problem.places[p]][0] for p in parameters}
    return Trained(
        networks, weights, values, {u: problem.levels[u] for u in problem.unknowns if u in pilot.held}
    )


class Pilot(NamedTuple):
    problem: Problem
    theta: np.ndarray
    units: np.ndarray  # a natural unit for each entry of θ
    regularisers: np.ndarray
    held: tuple[Estimand, ...]  # settled already, so that training need not move them


def _pilot(problem: Problem, options: Options, networks: list[Placeholder]) -> Pilot:
    """Return the pilot. If only Σ has networks, an ordinary fit finds the drift at its proper resolution."""
    start = Start.of(problem, read_initial(problem, options.initial))
    theta, held = start.theta, tuple[Estimand, ...]()
    if problem.roles.drift_only and estimands_in(problem.roles.drift).isdisjoint(networks):
        with contextlib.suppress(FitError):
            plain = MaximumLikelihood().from_any_start(
                euler_likelihood(problem), Options(initial=options.initial)
            )
            problem, theta, held = plain.problem, plain.theta, problem.roles.drift_only
    objective = euler_likelihood(problem)
    if not held:
        search = VariableProjection(objective, start.guesses)
        theta = search.find(search.make_defined(theta))
    here = require_defined(objective, theta)
    information = here.information.diagonal()
    units = np.where(information > 0, _STRIDE / np.sqrt(information), 1.0)
    # On few data a standard error is as large as the number, and a variance would step past zero.
    noise = problem.indices([*problem.roles.noise, *problem.nuisance])
    units[noise] *= min(1.0, math.sqrt(here.count) / (2 * _STRIDE))
    # Without a regulariser, the few increments of nearly no variance would dominate the gradient.
    sizes = (
        objective.regulariser_sizes(0.5 / math.sqrt(here.count), theta)
        if any(problem.basis(o) for o in problem.roles.noise)
        else objective.least_regularisers
    )
    return Pilot(problem, theta, units, sizes, held)


def _pilot_values(problem: Problem, estimand: Placeholder, theta: np.ndarray) -> np.ndarray:
    return problem.bases[estimand.index].evaluate(
        theta[problem.places[estimand]], problem.argument_values(estimand).sample, ()
    )


def _make_networks(
    problem: Problem, estimands: list[Placeholder], theta: np.ndarray, generator: torch.Generator
) -> dict[Placeholder, Use]:
    level = {
        problem.original(estimand): float(_pilot_values(problem, estimand, theta).mean())
        for estimand in estimands
    }
    shared: dict[object, MLP] = {}
    uses = {}
    for estimand in estimands:
        unknown, sample = problem.original(estimand), problem.argument_values(estimand).sample
        matrix = unknown.matrix if isinstance(unknown, Entry) else None
        places = {entry: place for place, entry in entries(matrix).items()} if matrix else {}
        if matrix and matrix.structure == "full" and matrix.dim > 1 and places.keys() <= level.keys():
            if matrix not in shared:
                gains = [math.sqrt(abs(level[entry])) for entry, (i, j) in places.items() if i == j]
                shared[matrix] = MLP(unknown.space, "cholesky", sample, gains, generator)
            uses[estimand] = Use(shared[matrix], places[unknown])
            continue
        on_diagonal = matrix is None or len(set(places[unknown])) == 1
        is_variance = (
            on_diagonal
            and estimand in problem.roles.variance_of
            and problem.roles.is_affine_in_noise(estimand)
        )
        kind = "positive" if is_variance and level[unknown] > 0 else "plain"
        uses[estimand] = Use(MLP(unknown.space, kind, sample, [level[unknown]], generator), (0, 0))
        if kind == "plain":
            uses[estimand].network.start_at(level[unknown], abs(level[unknown]) or 1.0)
    return uses


def _train_stage(
    pilot: Pilot,
    stage: Stage,
    uses: dict[Placeholder, Use],
    theta: np.ndarray,
    split: Split,
    random: np.random.Generator,
) -> np.ndarray:
    problem, dim = pilot.problem, len(pilot.regularisers)
    estimands = [estimand for estimand in stage.estimands(problem.roles) if estimand not in pilot.held]
    if not estimands:
        return theta
    values = (*pilot.regularisers, *state_scales(problem, stage))
    settings = dict(zip((*regularisers(dim), *scales(dim)), values, strict=True)) | dict.fromkeys(
        floors(dim), 0.0
    )
    loss = _LOSSES[problem.model._kind](problem, stage, uses, settings, theta, estimands)
    origin = torch.tensor(theta)
    networks = list(dict.fromkeys(uses[estimand].network for estimand in estimands if estimand in uses))
    for node in {
        node.source: node for node in problem.roles.calls(uses) if node.source in estimands
    }.values():
        network, rough = uses[node.source].network, _pilot_values(problem, node.source, theta)
        if network.kind == "plain":
            size = float(rough.std())
            if isinstance(loss, StageLoss) and problem.bases[node.source.index].size == 1:
                size = loss.variation(origin, split.training[:_SCALE_SAMPLE], node)
                size *= math.prod(float(s) ** n for s, n in zip(network.scales, node.orders, strict=True))
            network.start_at(
                float(rough.mean()), _HEADROOM * size if 0 < size < math.inf else network.gains[0]
            )

    moving = np.zeros(problem.size)
    moving[problem.indices(estimand for estimand in estimands if estimand not in uses)] = 1
    offsets = torch.zeros(problem.size, dtype=torch.float64, requires_grad=bool(moving.any()))
    strides = torch.tensor(pilot.units * moving)
    spaces = [use.network.space for use in uses.values()]
    groups = [
        Group(network.weights, network.space.learning_rate, shapes_of(network.layers)) for network in networks
    ]
    if moving.any():
        groups.append(Group(offsets, spaces[0].learning_rate))
    for network in {use.network for use in uses.values()}:
        network.requires_grad_(network in networks)
    names = ", ".join(problem.original(estimand).name for estimand in estimands)
    train(
        lambda rows: loss(origin + strides * offsets, rows),
        groups,
        split,
        max(s.epochs for s in spaces),
        random,
        names,
        loss.weight,
    )
    return (origin + strides * offsets).detach().numpy()
