"""Entropy production: how far the dynamics are from equilibrium."""

import numpy as np

from sdelang.analysis.closed_forms import Gaussian, is_linear
from sdelang.analysis.currents import Currents, currents_of, require_overdamped
from sdelang.analysis.ensemble import advanced, settled
from sdelang.analysis.uncertainty import complete, dynamics_of, with_errors
from sdelang.data.trajectories import Trajectories, require_trajectories
from sdelang.errors import ModelError, warn
from sdelang.estimation.result.estimates import ParameterEstimate
from sdelang.estimation.result.fit import Fit
from sdelang.language.model import Model
from sdelang.simulation.evaluate import coefficients

_NAME, _STEPS, _PATHS = "entropy production", 1000, 1000


def entropy_production(result: Model | Fit, data: Trajectories | None = None) -> ParameterEstimate:
    """The rate of entropy production in a steady state, in units of Boltzmann's constant. It is zero at equilibrium.

    The currents come from the data, and only Σ from the model. The bias of a finite record is removed, so at
    equilibrium the estimate is often negative. Currents finer than a cubic in the states are missed.

    Parameters
    ----------
    result : Fit or SDE
        In which every state has noise of its own.
    data : Trajectories, optional
        Of all the states. Without them it is that of the model: exact if that is linear, and otherwise by simulation.

    Returns
    -------
    ParameterEstimate
        Its `value` and `stderr`, per unit time.

    Examples
    --------
    >>> x, y = sp.symbols("x y")
    >>> dW, dB = sl.wiener("W B")
    >>> rotor = sl.SDE({x: (-x - 2 * y) * sl.dt + dW, y: (2 * x - y) * sl.dt + dB})
    >>> round(sl.entropy_production(rotor).value, 6)
    8.0
    """
    model = measurable(result, "entropy_production", data is not None)
    if data is None and is_linear(model):
        value, stderr = map(float, with_errors(result, _of_a_linear_system))
        return ParameterEstimate(_NAME, value, stderr)
    if data is None and isinstance(result, Fit):
        raise ModelError(
            "The entropy production of a nonlinear fit needs its data: sl.entropy_production(result, data)."
        )
    if data is None:
        ensemble = settled(model, result, random := np.random.default_rng(0))
        data = advanced(model, ensemble.states[:_PATHS], ensemble.step / 3, _STEPS, random, 1)
    require_trajectories(data, "entropy_production")
    if isinstance(result, Fit) and (
        faults := {"coarse", "noisy", "memory", "blur", "strays"} & set(result.diagnostics.flags)
    ):
        warn(
            f"This fit is flagged {sorted(faults)[0]!r}, so its Σ is biased, and the entropy production "
            f"with it. Follow its advice first."
        )
    return rate_of(currents_of(model, data), result)


def measurable(given: Model | Fit, verb: str, from_data: bool = True) -> Model:
    model, observed = dynamics_of(given, verb), complete(given, verb)._template
    require_overdamped(model, verb)
    if from_data and observed.observed and observed.observation_means != model.state:
        raise ModelError(
            f"{verb} is not supported with hidden states. The data must hold every state, perhaps with an error."
        )
    return model


def _of_a_linear_system(model: Model) -> float:
    law = Gaussian.of(model._latent)
    velocity = law.jacobian + law.noise @ np.linalg.inv(law.covariance) / 2
    return float(2 * np.trace(velocity.T @ np.linalg.solve(law.noise, velocity) @ law.covariance))


def rate_of(found: Currents, given: Model | Fit) -> ParameterEstimate:
    """The blocks' scatter gives the covariance C of J. The bias of JᵀG⁻¹J is then the trace of G⁻¹C."""
    shares, inverse, weights = found.shares, found.inverse, found.weights
    mean, factor = shares @ found.currents, 1 / (1 - shares @ shares)
    deviations = shares[:, None] * (found.currents - mean)
    products = factor * deviations @ inverse @ deviations.T
    value = float(mean @ weights - np.trace(products))
    influences = 2 * found.currents @ weights - np.einsum("a,nab,b->n", weights, found.metrics, weights)
    linear = factor * np.sum((shares * (influences - shares @ influences)) ** 2)
    # The linear part counts the noise of the weights twice over, and the diagonal here is a bias and no variance.
    quadratic = 2 * (np.sum(products**2) - np.sum(products.diagonal() ** 2))
    points = found.sample[:: len(found.sample) // 2000 + 1]
    force = weights @ found.fields.at(points)[0]

    def metric(model: Model) -> float:
        return float(
            np.einsum(
                "ni,nij,nj->",
                force,
                coefficients(model._latent, points, np.zeros(len(points))).covariance,
                force,
            )
        )

    size, error = with_errors(given, metric)
    variance = max(linear - quadratic, quadratic) + (value * error / (size or 1)) ** 2
    return ParameterEstimate(_NAME, value, float(np.sqrt(variance)))
