"""The moments of the starts that a model declares, for every run and every path at once."""

from dataclasses import replace

import numpy as np

from sdelang.codegen.printers.numpy import numpy_function
from sdelang.data.trajectories import Trajectories
from sdelang.derive.filtering.state_space import StateSpace
from sdelang.derive.model.stationary_moments import stationary_covariances, stationary_means
from sdelang.errors import DataError, ModelError
from sdelang.estimation.likelihoods.kalman.kernels import start_kernel
from sdelang.language.inputs import IMPULSE
from sdelang.language.model import Model


def require_linear_if_stationary(model: Model, space: StateSpace) -> None:
    """Refuse a stationary start whose mean and covariance do not follow from linear equations."""
    chosen = space.stationary
    entries = [*(space.drift[i] for i in chosen), *(space.covariance[i][j] for i in chosen for j in chosen)]
    if space.nonlinear_in(entries, [], space.state).intersection(space.state):
        raise ModelError(
            f"A fit takes a stationary start only for a linear drift, with a Σ that is at most linear. Give "
            f"{model.state[chosen[0]]} a law with parameters, such as sl.laws.Normal(m, s), or leave start out."
        )


@np.errstate(all="ignore")
def starting_moments(
    space: StateSpace, constants: np.ndarray, given: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means as (runs, paths, n), and the covariances. `given` holds each path's inputs, and its time.

    States that have no stationary law get a mean of NaN.
    """
    function, shape = numpy_function(start_kernel(space)), (len(constants), len(given[-1]))
    count, size = len(space.starts), len(space.stationary)

    def at(states: dict[int, np.ndarray]) -> np.ndarray:
        variables = [states.get(i, np.zeros(shape)) for i in range(len(space.variables))]
        values = function([*variables, *given], constants.T[..., None], None)
        return np.stack([np.broadcast_to(value, shape) for value in values], axis=-1).astype(float)

    moments, drift, slopes, _ = np.split(at({}), np.cumsum([2 * count, size, size * size]), axis=-1)
    means, covariances = moments[..., ::2].copy(), moments[..., 1::2, None] * np.eye(count)
    if size:
        places = np.flatnonzero(np.isin(list(space.starts), space.stationary))
        matrix = slopes.reshape(*shape, size, size)
        means[..., places] = centre = stationary_means(matrix, drift)
        noise = at(dict(zip(space.stationary, np.moveaxis(centre, -1, 0), strict=True)))[..., -size * size :]
        covariances[..., places[:, None], places] = stationary_covariances(
            matrix, noise.reshape(matrix.shape)
        )
    return means, covariances


def from_time(start: float, inputs: dict[int, str], data: Trajectories) -> Trajectories:
    """Return the data with an unobserved row at this time before each later path. `inputs` has each one's kind."""
    times = data._row_times()
    firsts, rounding = times[data._starts], 1e-12 * abs(times).max()
    if firsts.min() < start - rounding:
        raise DataError(
            f"The data begin at t = {firsts.min():g}, before t_start = {start:g}. Cut them, or lower it."
        )
    if not (later := firsts > start + rounding).any():
        return data
    places, lasting = data._starts[later], [column for column, kind in inputs.items() if kind != IMPULSE]
    added = np.full((len(places), data.dim), np.nan)
    added[:, list(inputs)] = 0
    added[:, lasting] = data._rows[places][:, lasting]
    clock = replace(data._clock, step=None, stamps=np.insert(times, places, start))
    return Trajectories._unchecked(
        np.insert(data._rows, places, added, axis=0), data._lengths + later, clock, data.names, True
    )
