"""What `auto` makes of particles: it asks whether they interact, once it knows how one of them moves."""

import math
from typing import NamedTuple

import numpy as np

from sdelang.data.trajectories import Trajectories
from sdelang.errors import SdelangError
from sdelang.estimation.automatic.candidates import FITTED, INERTIA, Plan
from sdelang.estimation.automatic.interactions import learn_interactions
from sdelang.estimation.automatic.situation import FEW_COLUMNS
from sdelang.estimation.behaviour import misbehaviour, with_findings
from sdelang.estimation.combinations import Options
from sdelang.estimation.diagnostics.record import FLAGS
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.selection.pastis import price_of_a_term

# About so many cutoffs are tried, and the best of them must pay for that choice.
_CUTOFFS = 12


class Interactions(NamedTuple):
    """The trial of pair forces, as a row of the table of alternatives, and its fit if they pay."""

    name: str
    gain: float  # over independent particles
    size: float
    verdict: str
    result: Fit | None = None
    sentence: str = ""


def may_interact(plan: Plan, data: Trajectories) -> bool:
    return (
        (data.particles or 1) > 1
        and data.dim <= FEW_COLUMNS
        and not (plan.inputs or plan.bounds or plan.smooth)
    )


def tried_interactions(plan: Plan, inertia: bool, data: Trajectories, options: Options) -> Interactions:
    """Return what comes of pair forces beside the plan's external force."""
    name = "interactions" + " and inertia" * inertia
    plan = plan._replace(hidden=INERTIA * inertia, errors=FITTED * inertia)
    try:
        result, (cutoff, *_), gain = learn_interactions(plan, data, options, correcting=True)
    except SdelangError as error:
        return Interactions(name, math.nan, math.nan, f"failed: {str(error).split('. ')[0]}")
    kept = result.table().name.isin([plan.unused("phi"), plan.unused("psi")]).any()
    pays = kept and gain > price_of_a_term(_CUTOFFS)
    result = with_findings(result, misbehaviour(result, data, choosing=True) if pays else [])
    verdict = ", ".join(FLAGS[flag] for flag in result.diagnostics.flags) or "clean"
    sentence = f"The particles{', which have inertia,' * inertia} {_effect(result, plan, cutoff)}."
    return Interactions(name, gain, result._free, verdict, result if pays else None, sentence)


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
