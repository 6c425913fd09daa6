"""What a fit with random effects says of each path, and of the population."""

from collections.abc import Iterator

import numpy as np
import sympy as sp

from sdelang.estimation.diagnostics import thresholds
from sdelang.estimation.estimator import Estimate
from sdelang.estimation.notes import CAUTION, Note
from sdelang.estimation.parameters.marginal import Pass, root_of, spreads_at
from sdelang.estimation.parameters.quadrature import rule
from sdelang.estimation.result.estimates import PerPathEstimate
from sdelang.language.effects import effect_values
from sdelang.language.model import Model

_NUDGE, _NODES = 1e-3, 5


def effect_estimates(model: Model, estimate: Estimate, final: Pass) -> dict[str, PerPathEstimate]:
    """Return each effect's values. Where its law holds inputs, those are taken at each path's first time."""
    problem, effects, posterior = estimate.problem, model._template.random_effects, final.posterior
    deviations, inputs = [effect.deviation for effect in effects], list(model._template.between_samples)
    free = [problem.original(p) for p in problem.scalars if p not in problem.nuisance]
    known = {key: float(value) for key, value in model._numbers.items() if key not in free}
    formulas = [value.xreplace(known) for value in effect_values(effects, deviations).values()]
    function = sp.lambdify([*free, *inputs, *deviations], formulas, ["scipy", "numpy"], dummify=True)
    given = final.firsts.T[final.firsts.shape[1] - len(inputs) :]

    def values(theta: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Return (effects, ..., paths) for deviations of shape (..., paths, effects)."""
        return np.array(np.broadcast_arrays(*function(*theta[: len(free)], *given, *np.moveaxis(own, -1, 0))))

    def moments(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nodes, logs = rule(_NODES, len(effects))
        drawn = values(theta, (nodes * spreads_at(problem, theta)[0])[:, None])
        means = drawn.mean(axis=2) @ np.exp(logs)
        return means, np.sqrt(np.mean((drawn - means[:, None, None]) ** 2, axis=2) @ np.exp(logs))

    theta, changes = estimate.theta, _NUDGE * estimate.solutions[-1].covariance_factor.T
    centres, (means, spreads) = values(theta, posterior.means), moments(theta)
    moved = [
        values(theta, posterior.means + _NUDGE * step)
        for step in root_of(posterior.covariances).transpose(2, 0, 1)
    ]
    moved += [values(theta + change, posterior.means + posterior.responses @ change) for change in changes]
    stderrs = np.linalg.norm(np.array(moved) - centres, axis=0) / _NUDGE
    errors = (
        np.linalg.norm([0 * means, *(moments(theta + change)[0] - means for change in changes)], axis=0)
        / _NUDGE
    )
    return {
        effect.symbol.name: PerPathEstimate(effect.symbol.name, centres[k], stderrs[k], *map(float, numbers))
        for k, (effect, *numbers) in enumerate(zip(effects, means, errors, spreads, strict=True))
    }


@np.errstate(all="ignore")
def notes_on_effects(model: Model, estimate: Estimate, final: Pass) -> Iterator[Note]:
    """Yield how much of each effect the paths show, and any reason to distrust its law."""
    posterior, effects = final.posterior, model._template.random_effects
    spreads, slopes = spreads_at(estimate.problem, estimate.theta)
    count, names = len(posterior.means), [effect.symbol.name for effect in effects]
    left = np.nan_to_num(np.einsum("nii->i", posterior.covariances) / count / spreads**2, nan=1).clip(0, 1)
    shares = ", ".join(f"{1 - share:.0%} for {name}" for name, share in zip(names, left, strict=True))
    yield Note(
        f"The data of each of the {count:,} path(s) resolve this share of its effects' variance: {shares}."
    )
    if count < thresholds.FEW_INDIVIDUALS and slopes.any():
        yield Note(
            f"From {count} paths a spread is rough, and tends to be too small. Use sl.profile for its interval."
        )
    equations, seen = model._template, len(model._columns) - model._template.inputs
    pulled = [f for k, f in enumerate(equations.drift) if k not in equations.started and f.has(*model.state)]
    differ = np.any(np.nanmax(final.firsts[:, :seen], axis=0) > np.nanmin(final.firsts[:, :seen], axis=0))
    for effect, share in zip(effects, left, strict=True):
        if differ and share > thresholds.UNRESOLVED and any(f.has(effect.symbol) for f in pulled):
            yield Note(
                f"The fit takes each path's first point as given, and as telling nothing of its {effect.symbol}. If it "
                'does tell, paths this short bias the estimates. Say how they begin: start="stationary", or a law.',
                CAUTION,
            )
            return
