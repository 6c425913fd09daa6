import re

import pytest
import sympy as sp
from hypothesis import given, strategies as st
from systems import HESTON, WELL, dW, x

import sdelang as sl
from sdelang import dt
from sdelang.language.fitted import Coefficient

a, b = sp.symbols("a b")


def test_text_shows_equations_correlations_and_bounds():
    assert str(HESTON).splitlines() == [
        "dx = mu*x*dt + sqrt(v)*x*dB1",
        "dv = kappa*(theta - v)*dt + sqrt(v)*xi*dB2",
        "dB1*dB2 = rho*dt",
        "0 <= v",
    ]
    assert str(sl.SDE({x: -x * dt - dW})) == "dx = -x*dt - dW"


def test_latex():
    assert r"\mathrm{d}v &= \kappa \left(\theta - v\right)\,\mathrm{d}t" in sp.latex(HESTON)
    assert WELL._repr_latex_() == f"$${sp.latex(WELL)}$$"


@given(st.text(r"\{}$%&#_^~ab1θ<", min_size=1, max_size=8))
def test_a_name_never_becomes_a_latex_command(name):
    symbol, f = sp.Symbol("q" + name), sl.Unknown(name + r"\input", sl.Polynomial(1))
    latex = sp.latex(sl.SDE({symbol: f(symbol) * dt + dW}))
    bare = re.sub(r"\\[{}$%&#_,]", "", latex)
    assert r"\input" not in latex
    assert bare.count("{") == bare.count("}")
    assert bare.count("&") == 1
    assert not set("$%#") & set(bare)


@pytest.mark.parametrize(
    ("side", "text"),
    [
        (sp.sqrt(2 * a) * dW, "2.000*dW"),
        ((a - b**2 / 2 - x) * dt + b * dW, "(1.875 - x)*dt + 0.5000*dW"),
        (-a * x / 1000 * dt + sp.sqrt(b) * dW, "-2.000*x/1000*dt + sqrt(0.5000)*dW"),
        (a * (b - x) * dt + sp.sin(2 * b * x) * dW, "2.000*(0.5000 - x)*dt + sin(1.000*x)*dW"),
    ],
)
def test_neighbouring_numbers_are_joined_and_lone_ones_keep_their_places(side, text):
    model = sl.SDE({x: side})
    values = {a: Coefficient(2.0, 4), b: Coefficient(0.5, 4)}
    assert str(model._with({key: values[key] for key in model.parameters})) == f"dx = {text}"


@given(
    st.recursive(
        st.sampled_from([a, b, x, sp.Integer(3), sp.Rational(1, 2)]),
        lambda parts: st.builds(
            lambda join, p, q: join(p, q),
            st.sampled_from([sp.Add, sp.Mul, lambda p, q: p - q, lambda p, q: p / sp.sqrt(1 + q**2)]),
            parts,
            parts,
        ),
        max_leaves=8,
    )
)
def test_a_printed_drift_has_the_fitted_value(drift):
    model, values = sl.SDE({x: drift * dt + dW}), {a: 1.37, b: -0.61}
    text = str(model._with({key: Coefficient(values[key], 9) for key in model.parameters}))
    printed = sp.sympify(text.removeprefix("dx = ")).subs({"dt": 1, "dW": 0, "x": 0.7})
    assert float(printed) == pytest.approx(float(drift.subs(values | {x: 0.7})), rel=1e-6, abs=1e-6)
