import pickle

import pytest
import sympy as sp
from systems import KERNEL_II, dW, k, r, s, swarm, v, x, y

import sdelang as sl
from sdelang import dt


def test_a_system_prints_as_it_was_written():
    model = swarm(r - k, s, box={x: 10, y: (-1, 1)}, cutoff=0.5)
    assert model.parameters == (k, s)
    assert str(model.subs({k: 1, s: 2})).split("\n") == [
        "dx = pair_mean((-x + other(x))*(distance(x, y) - 1))*dt + 2*dW",
        "dy = pair_mean((-y + other(y))*(distance(x, y) - 1))*dt + 2*dB",
        "x is periodic from 0 to 10",
        "y is periodic from -1 to 1",
        "partners have distance(x, y) below 0.5",
    ]
    assert r"\frac{1}{N} \sum_{j \ne i}" in sp.latex(model)
    assert pickle.loads(pickle.dumps(model)) == model != swarm(r - k, s)


def test_a_potential_can_be_differentiated():
    assert (r**2 / 2).diff(x) == x - sl.other(x)
    assert sp.exp(-r).diff(r) == -sp.exp(-r)
    inside = sl.ParticleSystem({x: sl.pair_sum((sl.other(x) - x) * dt) + dW})
    assert inside == sl.ParticleSystem({x: sl.pair_sum(sl.other(x) - x) * dt + dW})


def test_the_loss_is_in_the_users_words():
    phi = sl.Unknown("phi", sl.BSpline())
    term = sl.pair_mean(phi(sl.distance(x)) * (sl.other(x) - x))
    loss = sl.loss(sl.ParticleSystem({x: term * dt + s * dW}))
    assert loss.variables == (s, term)
    assert sp.simplify(loss.score[1] + (loss.increments[0] - term * loss.step) / s**2) == 0


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: sl.SDE({x: sl.pair_mean(sl.other(x)) * dt}), "ParticleSystem"),
        (lambda: sl.SDE({x: k * dt}).subs(k, sl.other(x)), "ParticleSystem"),
        (lambda: sl.ParticleSystem({x: sl.other(x) * dt}), "inside sl.pair_mean"),
        (lambda: sl.ParticleSystem({x: sl.pair_sum(sl.pair_sum(sl.other(x))) * dt}), "inside another"),
        (lambda: sl.ParticleSystem({x: sl.pair_sum(sl.distance(k)) * dt}), "takes states"),
        (lambda: sl.distance(), "positions"),
        (lambda: swarm(KERNEL_II, box=[1, 2, 3]), "3 lengths"),
        (lambda: swarm(KERNEL_II, box=-1), "positive length"),
        (lambda: swarm(KERNEL_II, box={v: 1}), "not among the states"),
        (lambda: swarm(KERNEL_II, cutoff=k), "positive, finite number"),
        (lambda: swarm(KERNEL_II, box=1, bounds={x: (0, 1)}), "both a periodic box and bounds"),
        (lambda: swarm(r + sl.distance(x), cutoff=1), "unclear which are positions"),
    ],
)
def test_mistakes_are_named(declare, message):
    with pytest.raises(sl.ModelError, match=message):
        declare()


def test_a_cutoff_names_its_positions_where_they_are_unclear():
    angle = sp.Symbol("angle")
    turning = sl.pair_sum(sp.sin(sl.other(angle) - angle)) * dt
    equations = {x: sp.cos(angle) * dt, y: sp.sin(angle) * dt, angle: turning}
    with pytest.raises(sl.ModelError, match=r"cutoff=sl\.distance\(x, y\) < 1"):
        sl.ParticleSystem(equations, cutoff=1)
    model = sl.ParticleSystem(equations, cutoff=sl.distance(x, y) < 1)
    after = sl.simulate(model, [[0, 0, 0], [0.5, 0, 2], [3, 0, 1]], 0.1, 0.1).values[0, 1, :, 2]
    assert after.tolist() == pytest.approx([0.1 * float(sp.sin(2)), 2 - 0.1 * float(sp.sin(2)), 1])
