"""However a loop is cut for a processor, it gives what plain NumPy does."""

import itertools

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, strategies as st
from systems import dW, x

import sdelang as sl
from sdelang import dt
from sdelang.codegen.kernel import Kernel, Read
from sdelang.codegen.loops.reduction import Product, Reduction
from sdelang.codegen.loops.reduction_plan import Points
from sdelang.codegen.printers import summation
from sdelang.codegen.processor import Registers
from sdelang.estimation import small_arrays
from sdelang.language.spaces.basis import Patch

u, v, c = sp.symbols("u v c", real=True)
# The count is no multiple of a vector, and what is left out would spoil any sum.
VALUES = np.random.default_rng(0).uniform(0.5, 2, (5003, 2))
KEEP = np.random.default_rng(1).random(len(VALUES)) < 0.9
VALUES[~KEEP] = np.nan


def summed(sums, products=(), values=VALUES):
    reduction = Reduction(
        Kernel((u, v), (c,), (), sums=tuple(sums)), [Read(0, 2, 0), Read(0, 2, 1)], products
    )
    sizes = [(len(own.left.values), len(own.right.values)) for own in products]
    plan = reduction.plan(np.array([1.7]), sizes, [True] * len(products))
    totals = plan.run(np.array([1.7]), np.zeros(1), Points((values,), KEEP, 1))
    return totals[: len(sums)], [block.matrix(totals) for block in plan.blocks]


def in_numpy(expressions):
    return np.array(
        [sp.lambdify((u, v, c), e)(*VALUES[KEEP].T, 1.7) + np.zeros(KEEP.sum()) for e in expressions]
    )


@pytest.mark.parametrize("registers", [Registers(2, 12), Registers(4, 12), Registers(8, 28)])
def test_sums_on_any_processor(registers, monkeypatch):
    monkeypatch.setattr(summation, "registers", lambda: registers)
    sums = [c * sp.log(1e200 * u) + v, *(c * u**i * v**j for i in range(6) for j in range(6))]
    np.testing.assert_allclose(summed(sums)[0], in_numpy(sums).sum(axis=1), rtol=1e-12)


@pytest.mark.parametrize("bad", [0, -1, np.inf, np.nan])
def test_one_undefined_logarithm_shows_in_a_batch(bad):
    values = VALUES.copy()
    values[np.flatnonzero(KEEP)[77], 0] = bad
    totals = summed([sp.log(u), v], values=values)[0]
    assert not np.isfinite(totals[0]) and totals[1] == pytest.approx(VALUES[KEEP, 1].sum())


@pytest.mark.parametrize(
    "functions",
    [
        [u**i * v**j for i, j in itertools.product(range(5), repeat=2) if i + j < 5],
        [sp.sin(k * u) + v for k in range(1, 14)],
    ],
    ids=["with equal products", "without"],
)
def test_matrices_of_large_libraries(functions):
    side, one = (
        Patch(sp.S.Zero, tuple(map(sp.S, range(len(own)))), tuple(own)) for own in (functions, [sp.S.One])
    )
    products = [Product(weight, side, other) for weight in (1 / u, v, sp.exp(u)) for other in (side, one)]
    for (weight, left, right), matrix in zip(products, summed([u], products)[1], strict=True):
        expected = in_numpy(left.values) * in_numpy([weight]) @ in_numpy(right.values).T
        np.testing.assert_allclose(matrix, expected, rtol=1e-11)


@pytest.mark.parametrize("paths", [1, 70])
def test_terms_in_the_time_alone(paths):
    rate, size = sp.exp(sp.sin(3 * sl.t)), sp.Max(sp.cos(sl.t), 0.2) + sp.besselj(0, sl.t)
    noise = 0.1 * np.random.default_rng(0).normal(size=(paths, 203, 1))
    found = sl.simulate(sl.SDE({x: -rate * x * dt + size * dW}), 1, 3.03, 0.01, noise=noise, t_start=1).values
    expected = np.ones(paths)
    for step in range(203):
        own = [float(e.subs(sl.t, 1 + step / 100)) for e in (rate, size)]
        expected = expected - own[0] * expected / 100 + own[1] * noise[:, step, 0]
    np.testing.assert_allclose(found[:, -1, 0], expected, atol=1e-12)


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=30), st.floats(0, 1))
def test_the_plain_quantile(values, share):
    assert small_arrays.quantile(np.array(values), share) == pytest.approx(
        np.quantile(values, share), abs=1e-6
    )


def test_the_plain_pseudo_inverse():
    roots = np.random.default_rng(0).normal(size=(3, 5, 4))
    matrices = roots @ roots.swapaxes(1, 2)
    np.testing.assert_allclose(
        small_arrays.symmetric_pinv(matrices, 1e-10), np.linalg.pinv(matrices, 1e-10), atol=1e-8
    )
