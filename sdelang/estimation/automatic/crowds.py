"""What `auto` makes of particles: it asks whether they interact, once it knows how one of them moves."""

import math
from dataclasses import replace

import numpy as np

from sdelang.data.trajectories import Trajectories
from sdelang.errors import SdelangError
from sdelang.estimation.automatic.candidates import FITTED, INERTIA, Plan
from sdelang.estimation.automatic.interactions import learn_interactions
from sdelang.estimation.automatic.situation import FEW_COLUMNS, LINEAR
from sdelang.estimation.behaviour import misbehaviour, with_findings
from sdelang.estimation.combinations import Options
from sdelang.estimation.diagnostics.record import FLAGS
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.selection.pastis import price_of_a_term

# About so many cutoffs are tried, and the best of them must pay for that choice.
_CUTOFFS = 12


def with_or_without_interactions(
    alone: Fit, asked: Plan, open_drift: bool, data: Trajectories, options: Options
) -> Fit:
    """Return the fit with pair forces if they pay, and otherwise that of independent paths, which lists them."""
    if (data.particles or 1) < 2 or data.dim > FEW_COLUMNS or asked.inputs or asked.bounds or asked.smooth:
        return alone
    drift = alone.model._template.drift
    inertia = len(drift) > data.dim and drift[0] in alone.model.state
    plan = asked._replace(
        drift=LINEAR if open_drift else asked.drift, hidden=INERTIA * inertia, errors=FITTED * inertia
    )
    try:
        result, (cutoff, *_), gain = learn_interactions(plan, data, options)
    except SdelangError as error:
        return replace(
            alone,
            _tried=(
                *alone._tried,
                ("interactions", math.nan, math.nan, f"failed: {str(error).split('. ')[0]}"),
            ),
        )
    pays = (
        gain > price_of_a_term(_CUTOFFS)
        and result.table().name.isin([plan.unused("phi"), plan.unused("psi")]).any()
    )
    result = with_findings(result, misbehaviour(result, data, choosing=True) if pays else [])
    name = "interactions" + " and inertia" * inertia
    row = (
        name,
        alone._tried[0][1] + gain,
        result._free,
        ", ".join(FLAGS[flag] for flag in result.diagnostics.flags) or "clean",
    )
    if not pays:
        return replace(alone, _tried=(*alone._tried, row))
    sentence = f"The particles{', which have inertia,' * inertia} {_effect(result, plan, cutoff)}."
    why = f"auto chose {name}, of the {len(alone._tried) + 1} that it tried."
    return replace(result, _tried=(row, *alone._tried), _why=why, _story=(sentence, ""))


def _effect(result: Fit, plan: Plan, cutoff: float) -> str:
    """Return what near partners do to each other, and from where that has fallen to a twentieth."""
    pushes, aligns = (plan.unused(name) in result for name in ("phi", "psi"))
    clauses = ["align"] * aligns
    if pushes and result.pair_density:
        distances = np.linspace(result.pair_density.edges[0], cutoff, 200)
        force = result[plan.unused("phi")](distances)
        end = distances[np.argmax(force * np.sign(force[0]) <= abs(force[0]) / 20)]
        clauses += [
            f"{'repel' if force[0] < 0 else 'attract'} each other within a distance of {float(f'{end:.2g}'):g}"
        ] * bool(force[0])
    return " and ".join(reversed(clauses))
