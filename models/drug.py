"""A drug taken by mouth twice a day, in hours and mg/l. Patients differ in how fast they absorb and clear it."""

import sympy as sp

import sdelang as sl
from sdelang import dt

gut, blood, dose = sp.symbols("gut blood dose")
ka, Cl, ka0, Cl0, V, w_ka, w_Cl, r = sp.symbols("ka Cl ka0 Cl0 V w_ka w_Cl r", positive=True)

candidate = sl.SDE(
    {gut: (dose - ka * gut) * dt, blood: (ka * gut - Cl * blood) / V * dt},
    observe={blood: blood + r * sl.normal("e")},
    inputs={dose: "impulse"},
    start={gut: 0, blood: 0},
    effects={ka: sl.laws.LogNormal(ka0, w_ka), Cl: sl.laws.LogNormal(Cl0, w_Cl)},
)
model = candidate.subs({ka0: 1.5, Cl0: 3, V: 30, w_ka: 0.5, w_Cl: 0.25, r: 0.3})
inputs = {dose: {0: 300, 12: 300}}
