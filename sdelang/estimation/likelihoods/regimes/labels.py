"""Which regime is which. Where a model is the same under other labels, a fit picks one order and can merge two."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import sympy as sp

from sdelang.codegen.printers.numpy import numpy_function
from sdelang.derive.model.dependence import Estimand, Roles, estimand_of, estimands_in
from sdelang.estimation.likelihoods.kalman.kernels import coefficient_kernel
from sdelang.estimation.likelihoods.regimes.problem import RegimeProblem
from sdelang.language.calls import Call
from sdelang.language.regimes import Choice


def own_estimands(roles: Roles, regime: int | None = None) -> list[Estimand]:
    """Return the free estimands that belong to this regime, or by default to any, and are not shared by all."""
    choices = sp.Tuple(*roles.expressions).atoms(Choice)
    inside = estimands_in(
        value
        for choice in choices
        for value in (choice.args[1:] if regime is None else [choice.args[1 + regime]])
    )
    return [estimand for estimand in roles.free if estimand in inside]


@functools.lru_cache(maxsize=256)
def renaming(roles: Roles, order: tuple[int, ...]) -> dict[Estimand, Estimand] | None:
    """Return whose value each estimand takes if regime k becomes the old order[k], or None if no renaming does that."""
    chain = roles.system.equations.chain
    assert chain is not None
    pairs = [
        (choice.args[1 + k], choice.args[1 + old])
        for choice in sp.Tuple(*roles.expressions).atoms(Choice)
        for k, old in enumerate(order)
    ]
    pairs += [
        (chain.rates[i][j], chain.rates[a][b])
        for (i, a), (j, b) in itertools.product(enumerate(order), repeat=2)
    ]
    names: dict[Estimand, Estimand] = {}
    for new, old in pairs:
        ours, theirs = (
            sorted((atom for atom in e.atoms(sp.Symbol, Call) if estimand_of(atom) in roles.free), key=str)
            for e in (new, old)
        )
        match = next(
            (
                own
                for own in itertools.islice(itertools.permutations(theirs), 120)
                if new.xreplace(dict(zip(ours, own, strict=False))) == old
            ),
            None,
        )
        if match is None or len(ours) != len(theirs):
            return None
        for atom, other in zip(ours, match, strict=True):
            if names.setdefault(estimand_of(atom), estimand_of(other)) != estimand_of(other):
                return None
    outside = estimands_in(
        e.replace(Choice, lambda *_: sp.Dummy())
        for e in roles.expressions[: -(len(order) ** 2) - len(chain.declared_shares)]
    )
    return None if any(names.get(estimand, estimand) != estimand for estimand in outside) else names


def relabelled(problem: RegimeProblem, theta: np.ndarray, order: Sequence[int]) -> np.ndarray | None:
    """Return the θ at which regime k is the old order[k], if there is one."""
    names, chain, moved = renaming(problem.roles, tuple(order)), problem.system.equations.chain, theta.copy()
    if (
        names is None
        or chain is None
        or any(problem.basis(new) != problem.basis(old) for new, old in names.items())
    ):
        return None
    for new, old in names.items():
        moved[problem.places[new]] = theta[problem.places[old]]
    shares = [float(share.xreplace(problem.constants(theta))) for share in chain.declared_shares]
    for share, old in zip(chain.declared_shares[:-1], order, strict=False):
        if share not in problem.places:
            return None
        moved[problem.places[share]] = shares[old]
    return moved


def in_fixed_order(problem: RegimeProblem, theta: np.ndarray) -> np.ndarray:
    """Return the same fit with its regimes by rising noise, and then by their errors, drifts and observed means."""
    space, points, keys = problem.space, problem.sampled_points(200), []
    dim, seen = len(space.state), len(space.means)
    for k in range(problem.regimes):
        trials = problem.in_regime(k).trials(theta[None])
        values = numpy_function(coefficient_kernel(space))(points, trials.constants[0], trials.tables[0])
        means, noise, errors = np.split(
            [np.nanmean(value) for value in values], np.cumsum([dim + seen, dim * dim])
        )
        keys.append((noise[:: dim + 1].sum(), errors[:: seen + 1].sum(), *means))
    ordered = relabelled(problem, theta, sorted(range(problem.regimes), key=keys.__getitem__))
    return theta if ordered is None else ordered
