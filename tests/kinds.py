"""A small model or fit of every kind that can be saved, and what must survive saving."""

import numpy as np
import sympy as sp
from systems import HESTON, OU, VAN_DER_POL, WELL, a, cloud, dB, dW, heat, k, r, s, starts, swarm, x, y

import sdelang as sl
from sdelang import dt


def well():
    return sl.simulate(WELL, 0, 50, 0.01, 4, seed=0)


def oscillations():
    return sl.simulate(VAN_DER_POL, starts(40, 2, 2), 3, 0.01, seed=0)


def spaces():
    f = sl.Unknown("f", sl.PiecewisePolynomial(2, 1) * sl.Polynomial(1))
    g = sl.Unknown("g", sl.BSpline(2) + sl.Fourier(1, period=1.5))
    h = sl.Unknown("h", sl.Span([y], [y, sp.tanh(y) ** 2]))
    return sl.fit(sl.SDE({x: f(x, y) * dt + s * dW, y: (g(x) + h(y)) * dt + a * dB}), oscillations())


def particles():
    data = sl.simulate(swarm(r - 1, box=3, cutoff=1.4), cloud(4, 8, 2), 1, 0.01, seed=0)
    return sl.fit(swarm(sl.Unknown("phi", sl.BSpline(2))(r), s, box=3, cutoff=1.4), data)


def field():
    data = sl.simulate(heat(0.1, 8), 0, 20, 0.01, seed=0)
    return sl.fit(heat(sl.Unknown("theta", sl.Fourier(1))(x), 8, s), data, modes=slice(2, 8))


KINDS = {
    "sde": lambda: HESTON,
    "candidate": lambda: sl.SDE(
        {x: sl.Unknown("f", sl.Neural(4))(x) * dt + sl.wiener("N", sl.Covariance("S", sl.BSpline(), 1)(x))}
    ),
    "particle-system": lambda: swarm(r - 1),
    "spde": lambda: heat(sp.Piecewise((0.1, x < 3), (0.2, True)), 6, spectrum=lambda e: 1 / (1 + e)),
    "parameters": lambda: sl.fit(OU, sl.simulate(OU.subs({k: 1, s: 2}), 0, 100, 0.01, seed=0)),
    "sparse": lambda: sl.learn(oscillations()),
    "spaces": spaces,
    "corrected": lambda: sl.learn(well(), coarse=True, noisy=True, sparse=False),
    "network": lambda: sl.learn(well(), sl.Neural(4, epochs=2), sl.Neural(3, epochs=2), sparse=False, seed=0),
    "particles": particles,
    "field": field,
}


SINCE_VERSION_2 = {
    "observed": lambda: sl.SDE(
        {x: (a - k * x) * dt + dW}, observe={y: sl.exposure(x, 0.5) + s * a * sl.normal("e")}, inputs=[a]
    ),
    "jumps-and-walls": lambda: sl.SDE(
        {x: dW + sl.jumps("J", rate=2 + x, mean=0.1, std=0.2)}, bounds={x: (0, 1)}, walls="reflect"
    ),
    "individuals": lambda: sl.fit(OU, well(), per_path=[s], robust=True),
    "inertia": lambda: sl.learn(sl.Trajectories(oscillations().values[:, ::5, :1], dt=0.05), inertia=True),
    "mixture": lambda: sl.learn(
        sl.simulate(sl.SDE({x: -x * dt + dW + sl.jumps("J", rate=1, std=1)}), 0, 200, 0.01, seed=0),
        jumps=True,
    ),
    "automatic": lambda: sl.learn(well(), auto=True),
    "many-states": lambda: sl.learn(
        sl.Trajectories(np.random.default_rng(0).normal(size=(2000, 5)).cumsum(axis=0), dt=1),
        sl.Polynomial(2),
    ),
}


def dated():
    data = (
        well()
        .to_frame()
        .assign(time=lambda frame: np.datetime64("2020-01-01") + frame.index % 5001 * np.timedelta64(1, "D"))
    )
    data.loc[[100, 900], "x"] += 9
    model = sl.SDE({x: (a * sp.sin(sl.t / 50) - k * x) * dt + s * dW})
    return sl.fit(model, sl.read(data), per_path=[s], robust=True)


def coupled():
    u = sl.Field("u", {x: (0, 2)}, ("dirichlet", "neumann"), edges=(1 + sp.sin(sl.t), 0))
    v = sl.Field("v", {x: (0, 2)}, "neumann")
    equations = {u: (sl.laplacian(u) - v) * dt + sp.sqrt(u) * dW, v: (u - v) * dt + sl.conserved(dW / 9)}
    return sl.SPDE(equations, 4, spectrum=lambda own: 1 / (1 + a * own)).subs({a: 0.5})


def frames():
    grid, truth = np.linspace(1, 5, 24), heat(0.1, 24)
    values = sl.reconstruct(truth, sl.simulate(truth, "stationary", 30, 0.05, seed=0), grid)
    return sl.learn(sl.Frames({"u": values}, {"x": grid}, dt=0.05))


SINCE_VERSION_3 = {
    "coupled": coupled,
    "frames": frames,
    "dated": dated,
    "quarterly": lambda: sl.SDE({x: -x * dt + dW}, observe={x: sl.exposure(x, 3)}),
    "dosed": lambda: sl.SDE({x: (a + y - k * x) * dt + dW}, inputs={a: "hold", y: "impulse"}),
    "started": lambda: sl.SDE(
        {x: -x * dt + dW, y: (x - y) * dt}, start={x: "stationary", y: sl.laws.LogNormal(2, 0.5)}, t_start=-1
    ),
    "population": lambda: sl.fit(
        sl.SDE({x: (y - x**3) * dt + s * dW}, effects={y: sl.laws.Normal(0, a)}),
        sl.simulate(
            sl.SDE({x: (y - x**3) * dt + dW}, effects={y: sl.laws.Normal(0, 1)}), 0, 9, 0.01, 12, seed=0
        ),
    ),
    "switching": lambda: sl.SDE({x: sl.regime("z", [[0, 1], [2 + x**2, 0]], [0.3, 0.7])(1, 3) * dW}),
    "counted": lambda: sl.fit(
        sl.SDE({x: -x * dt + dW}, observe={y: sl.laws.Poisson(a * sp.exp(x))}),
        sl.Trajectories(np.random.default_rng(0).poisson(3, 40), dt=1),
        samples=256,
    ),
    "informed": lambda: sl.SDE(
        {x: -k * x * dt + s * dW},
        bounds={k: (0, 3)},
        priors={k: sl.laws.StudentT(1, 2, 4), s: sl.laws.LogNormal(1, 0.5)},
    ),
}


def behaviour(item):
    """What it prints, evaluates and simulates, as plain lists."""
    model, found = getattr(item, "model", item), {"printed": [str(item), sp.latex(item)]}
    if model is not item:
        found["table"] = np.nan_to_num(item.table()[["value", "stderr"]].to_numpy(float)).tolist()
        found["scores"] = np.nan_to_num(
            [item.loglik, item.aic, item.bic, item.diagnostics.excess_kurtosis]
        ).tolist()
    if model.parameters or model.unknowns:
        return found
    crowded, start = isinstance(model, sl.ParticleSystem), 0.3
    if not isinstance(model, sl.SPDE):
        start = cloud(3, len(model.state))
        one = getattr(model, "_individual", model)
        values = sl.evaluate(one.subs({"z": 1}) if getattr(one._template, "regimes", ()) else one, start, t=0)
        found |= {"drift": values.drift.tolist(), "covariance": values.covariance.tolist()}
    paths = sl.simulate(model, start, 0.05, 0.01, 1 if crowded else 3, seed=1)
    return found | {"paths": paths.values[:, -1].tolist()}
