"""Both heat equations, seen through their highest modes. Errors are in L² over the domain."""

import numpy as np
import sympy as sp

import sdelang as sl
from cases import STEP, gallery, relative, x
from paper.session import panels
from table import Row

LINE = np.linspace(0, 2 * np.pi, 4001)


def error_of(session, file, seen, method="euler", drawn=False, **options):
    heat, errors = gallery(file), []
    true, modes = sp.lambdify(x, heat.diffusivity)(LINE), range(heat.model.modes)[-seen:]
    for seed in session.seeds(5):
        data = sl.simulate(heat.model, 0, 10, STEP, method=method, seed=seed)
        found = sl.fit(heat.candidate, data, modes=modes, **options)["theta"](LINE)
        errors.append(relative(found, true))
    if drawn:
        figure, (left, right) = panels(1, 2, subplot_kw={"xlabel": "x"})
        left.plot(LINE, found, label="learned θ")
        left.plot(LINE, true, "k--", label="true θ")
        left.legend(frameon=False)
        right.semilogy(LINE, abs(found - true))
        right.set(title="absolute error")
        session.save(figure, file.replace("_", "-"))
    return np.median(errors)


def rows(session):
    yield Row("Heat θ₁", error_of(session, "heat_1", 40, drawn=True), high=1e-3, beside="plot")
    yield Row("Heat θ₂", error_of(session, "heat_2", 100, drawn=True), high=0.045, beside="plot")
    exact = [error_of(session, "heat_2", 100, "exponential", coarse=coarse) for coarse in (True, False)]
    yield Row(
        "Heat θ₂ from exact data, `coarse=True`", exact[0], high=0.06, beside=f"its estimator: {exact[1]:.2f}"
    )
