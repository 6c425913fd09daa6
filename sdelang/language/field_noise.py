"""What only a field's noise has: conservation, and a spectrum that is a formula."""

from typing import Any

import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.symbols import Noise, as_expression, dt


class Conserved(sp.Function):
    """`Conserved(g)`, as the loading of a noise, stands for the divergence of g times a vector of such noises."""

    is_real = True
    is_number = False

    @classmethod
    def eval(cls, size: sp.Expr) -> sp.Expr | None:
        return sp.S.Zero if size == 0 else None

    def _eval_evalf(self, prec: int) -> None:
        return None

    def _sympystr(self, printer: Any) -> str:
        return f"conserved({printer._print(self.args[0])})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = rf"\nabla \cdot \left({printer._print(self.args[0])}\right)"
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"


def conserved(noise: Any) -> sp.Expr:
    """The divergence of a noise, which moves a field about and keeps its total.

    Parameters
    ----------
    noise : sympy expression
        A size times an increment from `wiener`. Each direction gets an independent copy of that increment.

    Returns
    -------
    sympy expression
        For use in an `SPDE`.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> u = sl.Field("u", {x: (0, 1)}, boundary="periodic")
    >>> sl.SPDE({u: sl.laplacian(u) * sl.dt + sl.conserved(sp.sqrt(2 * u) * sl.wiener("W"))})
    du = laplacian(u)*dt + conserved(sqrt(2)*sqrt(u)*dW)
    x from 0 to 1, periodic
    """
    noise = as_expression(noise, "The argument of conserved")
    if not noise.has(Noise) or noise.has(dt, Conserved):
        raise ModelError(
            f"conserved takes a noise such as s*dW; got {noise}. For a flux in the drift, use flux.diff(x)."
        )
    return Conserved(noise)


def parts_of(loading: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Return the sizes of a loading's plain part and of its conserved part."""
    nodes = loading.atoms(Conserved)
    plain = loading.xreplace(dict.fromkeys(nodes, sp.S.Zero))
    return plain, sp.expand_mul(loading - plain, deep=False).xreplace({node: node.args[0] for node in nodes})


class Eigenvalue(sp.Function):
    """The variable of a spectrum. Its argument is a coordinate, so that it is neither a number nor a parameter."""

    is_nonnegative = True

    def _sympystr(self, printer: Any) -> str:
        return "eigenvalue"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return r"\lambda_k" + ("" if exp is None else f"^{{{exp}}}")
