"""A room and its walls, in hours and degrees. The heater is switched on the hour, and held in between."""

import sympy as sp

import sdelang as sl
from sdelang import dt

room, walls, heater, outside = sp.symbols("room walls heater outside")
inner, outer, capacity, power = sp.symbols("inner outer capacity power", positive=True)
dA, dB = sl.wiener("A B")

candidate = sl.SDE(
    {
        room: (inner * (walls - room) + power * heater) * dt + 0.1 * dA,
        walls: (inner * (room - walls) + outer * (outside - walls)) / capacity * dt + 0.1 * dB,
    },
    observe={room: room + 0.05 * sl.normal("e")},
    inputs={heater: "hold", outside: "linear"},
)
model = candidate.subs({inner: 1, outer: 0.25, capacity: 3, power: 5})
x0 = [18, 16]
inputs = {
    heater: sp.Heaviside(sp.sin(sp.floor(sl.t) ** 2), 0),
    outside: 5 + 4 * sp.sin(2 * sp.pi * sl.t / 24),
}
