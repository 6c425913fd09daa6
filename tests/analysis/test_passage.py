import numpy as np
import pytest
import sympy as sp
from continuous import fine_steps
from scipy import integrate, special
from systems import a, dB, dW, s, x, y

import sdelang as sl
from sdelang import dt


def over_a_barrier(potential, start, end):
    def inner(u):
        return 2 * np.exp(2 * potential(u)) * integrate.quad(lambda w: np.exp(-2 * potential(w)), -9, u)[0]

    return integrate.quad(inner, start, end)[0]


CASES = {
    "a drift": (sl.SDE({x: 2 * dt + dW}), 0, x > 1, 0.5),
    "an interval": (sl.SDE({x: dW}), 0.5, (x < -1) | (x > 2), 1.5**2),
    "a spring": (
        sl.SDE({x: -x * dt + dW}),
        0,
        x > 1,
        np.pi**0.5 * integrate.quad(lambda u: special.erfcx(-u), 0, 1)[0],
    ),
    "a double well": (
        sl.SDE({x: (x - x**3) * dt + dW}),
        -1,
        x > 1,
        over_a_barrier(lambda u: u**4 / 4 - u**2 / 2, -1, 1),
    ),
    "growth": (sl.SDE({x: x * dt + x * dW}), 1, x >= 2, 2 * np.log(2)),
    "a floor": (sl.SDE({x: dW}, bounds={x: (0, sp.oo)}, walls="reflect"), 0, x > 1, 1),
    "two walls": (sl.SDE({x: dt + dW}, bounds={x: (-1, 1)}, walls="absorb"), 0, abs(x) >= 1, np.tanh(1)),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", ["quadrature", pytest.param("simulation", marks=pytest.mark.slow)])
def test_against_closed_forms(name, method):
    model, start, until, exact = CASES[name]
    # The times of growth scatter so widely that 100,000 paths leave an error of 0.5%.
    found = sl.passage_time(
        model, start, until, method=method, paths=500_000 if name == "growth" else 100_000
    )
    assert found.mean == pytest.approx(exact, rel=1e-4 if method == "quadrature" else 0.01)
    assert found.arrived == 1


def test_a_high_barrier():
    model = sl.SDE({x: 100 * (x - x**3) * dt + dW})
    exact = over_a_barrier(lambda u: 25 * u**4 - 50 * u**2, -1, 1)
    assert sl.passage_time(model, -1, x > 1).mean == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_leaving_a_disc_and_waiting_for_a_jump():
    assert sl.passage_time(sl.SDE({x: dW, y: dB}), [0, 0], x**2 + y**2 > 1).mean == pytest.approx(
        0.5, rel=0.01
    )
    assert sl.passage_time(sl.SDE({x: sl.jumps("J", 4, mean=1)}), 0, x > 2.5).mean == pytest.approx(
        0.75, rel=0.01
    )


@pytest.mark.slow
def test_each_path_has_its_own_effects():
    model = sl.SDE({x: a * dt + 0.5 * dW}, effects={a: sl.laws.LogNormal(2, 0.5)})
    # A path takes 1/a on average, and the mean of that is exp(σ²/2) over the median.
    assert sl.passage_time(model, 0, x > 1, paths=40_000).mean == pytest.approx(np.exp(0.125) / 2, rel=0.02)


def test_regimes_switch_on_the_way():
    speeds, rates = np.array([2, 0.5]), np.array([[-1.0, 1], [3, -3]])
    model = sl.SDE({x: sl.regime("z", [[0, 1], [3, 0]])(*speeds) * dt + 0.01 * dW})
    # By the distance that is left, the mean times obey speed × T' = 1 + rates @ T.
    times = integrate.solve_ivp(lambda _, own: (1 + rates @ own) / speeds, (0, 1), [0, 0], rtol=1e-8).y[:, -1]
    assert sl.passage_time(model, 0, x > 1, paths=40_000).mean == pytest.approx(
        times @ [0.75, 0.25], rel=0.01
    )


def test_it_says_when_paths_do_not_arrive():
    with pytest.warns(sl.SdelangWarning, match=r"only 13\.53% of the paths ever arrive"):
        assert sl.passage_time(sl.SDE({x: -dt + dW}), 0, x > 1).mean == np.inf
    with pytest.warns(sl.SdelangWarning, match="infinite: so many take very long"):
        sl.passage_time(sl.SDE({x: dW}), 0, x > 1)
    with pytest.warns(sl.SdelangWarning, match="did not arrive by t = 1,"):
        found = sl.passage_time(sl.SDE({x: dW}), 0, x > 1, t_end=1)
    assert found.arrived == pytest.approx(2 * special.ndtr(-1), abs=0.005)
    with pytest.warns(sl.SdelangWarning, match="a wall absorbed them"):
        found = sl.passage_time(CASES["two walls"][0], 0, x >= 1)
    assert found.arrived == pytest.approx(special.expit(2), abs=0.004)


@pytest.mark.slow
def test_the_errors_of_a_fit_carry_over():
    data = sl.Trajectories(fine_steps(lambda u: (2 + 0 * u,), lambda u: (1,), [[0]], 0.1, 1000, 0, 1), dt=0.1)
    result = sl.fit(sl.SDE({x: a * dt + s * dW}), data)
    for method in ("quadrature", "simulation"):
        assert sl.passage_time(result, 0, x > 1, method=method).stderr == pytest.approx(
            result.derived(1 / a).stderr, rel=0.25
        )


@pytest.mark.parametrize(
    ("until", "message"), [(x > -1, "already holds"), (y > 1, "not among the states"), (True, "inequality")]
)
def test_bad_conditions(until, message):
    with pytest.raises(sl.ModelError, match=message):
        sl.passage_time(sl.SDE({x: dW}), 0, until)
