import pickle

import numpy as np
import pytest
import sympy as sp
from systems import WELL, a, dW, k, s, starts, x, y

import sdelang as sl
from sdelang import dt

pytest.importorskip("torch").set_num_threads(1)
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:A rival formula")]
SMALL, PATIENT = sl.Neural(12, 12, epochs=8), sl.Neural(12, 12, epochs=20)


@pytest.fixture(scope="module")
def well():
    return sl.simulate(WELL, starts(200, 1, 1.5), 5, 0.01, seed=1)


@pytest.fixture(scope="module")
def trained(well):
    return sl.learn(well, PATIENT, PATIENT, seed=0)


def test_joint_training(well, trained):
    assert sl.metrics.drift_error(WELL, trained, well) < 0.15
    assert sl.metrics.covariance_error(WELL, trained, well) < 0.03
    assert str(trained.model) == "dx = f(x)*dt + sqrt(Sigma(x))*dW"
    assert trained["Sigma"](np.linspace(-100, 100, 50)).min() > 0
    with pytest.raises(sl.FitError, match="distill"):
        trained["f"].stderr(0.0)


@pytest.mark.parametrize("method", ["two-stage", "least-squares"])
def test_the_other_methods_in_other_units(well, method):
    data = sl.Trajectories(1e-9 * well.values, dt=well.dt)
    truth = sl.SDE({x: (x - 1e18 * x**3) * dt + 1e-9 * (1 + 0.4 * sp.sin(1e9 * x)) * dW})
    result = sl.learn(data, PATIENT, SMALL, method=method, seed=0)
    assert sl.metrics.drift_error(truth, result, data) < 0.2
    assert sl.metrics.covariance_error(truth, result, data) < 0.06


def test_a_trained_model_simulates_evaluates_exports_and_pickles(trained):
    model, points = pickle.loads(pickle.dumps(trained.model)), np.linspace(-2, 2, 9)[:, None]
    drift, covariance = sl.evaluate(model, points)
    np.testing.assert_allclose(drift[:, 0], trained["f"](points), atol=1e-12)
    np.testing.assert_allclose(covariance[:, 0, 0], trained["Sigma"](points), atol=1e-12)
    namespace, noise = {}, np.ones((9, 1, 1))
    exec(sl.export(model, "numpy"), namespace)
    runs = [sl.simulate(model, points, 1, 1, noise=noise, backend=b).values for b in ("numba", "torch")]
    for values in (*runs, namespace["simulate"](points, 1, 1, noise=noise)):
        np.testing.assert_allclose(values[:, 1], points + drift + np.sqrt(covariance[:, 0]), atol=1e-12)
    # With ΔW = 0, Milstein's step adds -Σ'/4.
    corrected = sl.simulate(model, points, 1, 1, noise=0 * noise, method="milstein").values[:, 1]
    slope = sp.lambdify(x, model.covariance[0].diff(x))(points)
    np.testing.assert_allclose(corrected, points + drift - slope / 4, atol=1e-7)


def test_distill(well, trained):
    result = sl.distill(trained, sl.Polynomial(3))
    assert set(sp.Poly(result.model.drift[0], x).as_dict()) == {(1,), (3,)}
    gap = np.linalg.norm(result["f"](well.values) - trained["f"](well.values)) / np.linalg.norm(
        trained["f"](well.values)
    )
    assert float(result.notes[-1].split("f by ")[1].split("%")[0]) == pytest.approx(100 * gap, rel=0.3)
    assert f"by {abs(result.loglik - trained.loglik):,.1f}" in result.notes[-1]
    with pytest.raises(sl.ModelError, match="no network"):
        sl.distill(result, sl.Polynomial(1))


def test_a_seed_repeats_the_training(well):
    quick = sl.Neural(4, epochs=2)
    first, same, other = (sl.learn(well, quick, sl.Polynomial(0), seed=seed).loglik for seed in (5, 5, 6))
    assert first == same != other


@pytest.mark.parametrize("structure", ["full", "diagonal"])
def test_covariance_networks(structure):
    correlation = 0.7 * sp.tanh(x) if structure == "full" else 0
    dU, dV = sl.wiener("U V", covariance=[[1, correlation], [correlation, 1]])
    truth = sl.SDE({x: -x * dt + dU, y: -2 * y * dt + (1 + 0.5 * sp.tanh(x)) * dV})
    data = sl.simulate(truth, starts(200, 2, 1), 5, 0.01, seed=0)
    matrix = sl.Covariance("S", SMALL, 2, structure)
    dU, dV = sl.wiener("U V", covariance=matrix(x, y))
    result = sl.fit(sl.SDE({x: -a * x * dt + dU, y: -k * y * dt + dV}), data, seed=0)
    assert sl.metrics.covariance_error(truth, result, data) < 0.05
    assert abs(result[k].value - 2) < 4 * result[k].stderr < 0.4
    assert np.linalg.eigvalsh(result[matrix](starts(100, 2, 5))).min() > 0
    np.testing.assert_allclose(
        result[matrix](starts(5, 2, 1)), sl.evaluate(result.model, starts(5, 2, 1)).covariance
    )


def test_a_network_as_a_potential_beside_a_formula_and_a_parameter():
    truth = sl.SDE({x: (x - x**3 + y) * dt + 0.7 * dW, y: -y * dt + sl.wiener("B")})
    data = sl.simulate(truth, starts(200, 2, 1), 5, 0.01, seed=0)
    potential, push = sl.Unknown("U", SMALL), sl.Unknown("p", sl.Span(y, [y, y**2]))
    model = sl.SDE({x: (push(y) - potential(x).diff(x)) * dt + s * dW, y: -y * dt + sl.wiener("B")})
    result = sl.fit(model, data, seed=0)
    assert result.table().value.tolist() == pytest.approx([0.7, 1, 0], abs=0.12)
    assert sl.metrics.drift_error(truth, result, data) < 0.15


def test_divergence_is_an_error(well):
    wild = sl.Neural(8, learning_rate=1e4)
    with pytest.raises(sl.FitError, match=r"diverged.*learning_rate"):
        sl.learn(well, wild, wild, seed=0)


def test_what_cannot_be_trained(well):
    with pytest.raises(sl.DataError, match="Too few points for a network"):
        sl.learn(sl.Trajectories(well.values[0, :50], dt=1), SMALL)
    with pytest.raises(sl.ModelError, match="weights"):
        sl.learn(well, sl.Neural(100_000, 100_000))
    with pytest.raises(sl.ModelError, match="Add or multiply unknowns"):
        SMALL + sl.Polynomial(1)


def test_the_gradient_by_hand_is_that_of_autograd():
    import torch

    from sdelang.estimation.estimators.neural.mlp import MLP

    sample = np.random.default_rng(0).normal(size=(50, 2))
    network = MLP(sl.Neural(5, 4), "cholesky", sample, [1.0, 2.0], torch.Generator().manual_seed(0))
    network.weights.data += torch.linspace(-0.3, 0.3, len(network.weights))
    # Arguments that need a gradient themselves go through torch's own operations.
    losses = (
        network.value(network(torch.tensor(sample.T, requires_grad=own)), (1, 0)).sum()
        for own in (False, True)
    )
    by_hand, expected = (torch.autograd.grad(loss, network.weights)[0] for loss in losses)
    np.testing.assert_allclose(by_hand, expected, rtol=1e-3, atol=1e-3)
