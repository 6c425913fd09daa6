"""From networks to formulas."""

import numpy as np

from sdelang.data.trajectories import Trajectories
from sdelang.errors import ModelError
from sdelang.estimation.fit import fit
from sdelang.estimation.notes import Note
from sdelang.estimation.problem.problem import Problem
from sdelang.estimation.result.fit import Fit
from sdelang.language.spaces.neural import Network
from sdelang.language.spaces.polynomial import Polynomial
from sdelang.language.spaces.space import Space


def distill(result: Fit, space: Space, *, data: Trajectories | None = None, sparse: bool = True) -> Fit:
    """Put a formula in the place of each network of a fit.

    The formulas are fitted to the data, so they come with error bars.

    Parameters
    ----------
    result : Fit
        With at least one `Neural` unknown.
    space : Space
        The candidates for the formulas, such as `Polynomial(3)` or `Elementary()`.
    data : Trajectories, optional
        By default those that the networks saw. A saved fit does not keep them.
    sparse : bool
        Keep only the terms that the data support.

    Returns
    -------
    Fit
        Its notes say how far each formula is from its network, and what that costs in log-likelihood.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> trained = sl.learn(data[:5], sl.Neural(4, epochs=2), sl.Polynomial(0), seed=0)
    >>> list(sl.distill(trained, sl.Polynomial(3)).table().index)
    ['f[x]', 'Sigma[1]']
    """
    if not isinstance(result, Fit) or not isinstance(space, Space) or not space.linear:
        raise ModelError(
            "distill takes a fit and a space of formulas, as in sl.distill(result, sl.Polynomial(3))."
        )
    data, model = result._data if data is None else data, result.model
    networks = [u for u, value in model._values.items() if isinstance(getattr(value, "basis", None), Network)]
    if not networks:
        raise ModelError("This fit trained no network, so there is nothing to distill.")
    if data is None:
        raise ModelError(
            "A saved fit does not keep its data. Pass them: sl.distill(result, space, data=...)."
        )
    names = [unknown.name for unknown in networks]
    model = model._without({*result, *names})._in_spaces(dict.fromkeys(networks, space))
    modes = result._modes if result._data is None or data is result._data else None
    distilled = fit(model, data, method=result.method, sparse=sparse, modes=modes)

    constants = model._in_spaces(dict.fromkeys(model.unknowns, Polynomial(0)))
    problem, gaps = Problem(constants, data, modes=modes), []
    for estimand in (estimand for estimand in problem.unknowns if problem.original(estimand).name in names):
        name, points = problem.original(estimand).name, problem.argument_values(estimand).sample
        before, after = result[name](*points.T), distilled[name](*points.T)
        gaps.append(f"{name} by {np.linalg.norm(after - before) / np.linalg.norm(before):.1%}")
    change = distilled.loglik - (result.loglik if data is result._data else fit(result.model, data).loglik)
    note = (
        f"Distilled: on the data the formulas differ from the networks, {', '.join(gaps)}. "
        f"The log-likelihood {'rose' if change > 0 else 'fell'} by {abs(change):,.1f}."
    )
    return distilled._with_notes([*distilled._notes, Note(note)])
