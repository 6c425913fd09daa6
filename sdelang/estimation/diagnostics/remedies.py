"""What to do about each fault, best first. A fit names the first remedy that goes with its own features."""

import math

from sdelang.estimation.combinations import (
    COARSE,
    EFFECTS,
    FILTER,
    JUMPS,
    LEAST_SQUARES,
    NOISY,
    OBSERVE,
    PARTICLES,
    PER_PATH,
    ROBUST,
    TWO_STAGE,
    WALLS,
    Remedy,
)
from sdelang.estimation.diagnostics import thresholds
from sdelang.estimation.innovations import StepLimit

_STAGES, _CORRECTIONS = (TWO_STAGE, LEAST_SQUARES), (COARSE, NOISY)
_THIN = "Keep only every n-th point, with data.thin(n), so that the state moves further in a step."

LONG_STEPS = (
    Remedy("Fit with coarse=True.", [COARSE]),
    Remedy("Leave method out, and fit with coarse=True.", [COARSE], _STAGES),
    Remedy("Sample more finely."),
)
MEASUREMENT_NOISE = (
    Remedy(
        "Fit with noisy=True; or with inertia=True or memory=True, which allow for it too.",
        [NOISY],
        open_to=[OBSERVE],
    ),
    Remedy("Fit with noisy=True.", [NOISY]),
    Remedy("Leave method out, and fit with noisy=True.", [NOISY], _STAGES),
    Remedy(
        'Give each observation an error of free size: observe={x: x + r*e}, with e = sl.normal("e").',
        [OBSERVE],
        _CORRECTIONS,
    ),
    Remedy(_THIN),
)
BLUR = (
    Remedy("Fit with noisy=True, or declare it with sl.exposure.", [NOISY], open_to=[OBSERVE]),
    Remedy("Fit with noisy=True.", [NOISY]),
    Remedy("Declare it with sl.exposure.", [OBSERVE], _CORRECTIONS),
    Remedy(_THIN),
)
MEMORY = (
    Remedy("Add a hidden state, or declare an exposure with sl.exposure.", given=[OBSERVE]),
    Remedy(
        "Try sl.learn with inertia=True or memory=True, or declare the hidden states with observe=.",
        [OBSERVE],
        _CORRECTIONS,
    ),
    Remedy("Try a larger space for the drift, or keep only every n-th point, with data.thin(n)."),
)
STRAYS = (Remedy("Fit with robust=True.", [ROBUST]), Remedy("Set such points to NaN."))
OUTLIERS = (
    Remedy(
        "The jumps of the model do not explain them: add a second source, of larger sizes.", given=[JUMPS]
    ),
    Remedy("If they are jumps, use jumps=True, or add sl.jumps to the model.", [JUMPS]),
    Remedy("With robust=True they weigh less.", [ROBUST], given=[OBSERVE]),
    Remedy("With robust=True they weigh less.", [ROBUST], given=[FILTER]),
    Remedy("If they are jumps, cut the paths there."),
)
WRAPPED = (
    Remedy("Declare a box.", given=[PARTICLES]),
    Remedy('Declare that with bounds and walls="periodic", or undo it with numpy.unwrap.', [WALLS]),
    Remedy("Undo it with numpy.unwrap."),
)
OWN_CENTRES = (
    Remedy("Write the centre as a parameter c, as in k*(c - x), and fit with per_path=[c].", [PER_PATH]),
    Remedy("Write the centre as a parameter c, as in k*(c - x), and give it a law in effects=.", [EFFECTS]),
    Remedy("Fit each path by itself."),
)
OWN_VALUES = (
    Remedy("Write that as a parameter, and give it a value for each path, with per_path=[...].", [PER_PATH]),
    Remedy("Write that as a parameter, and give it a law in effects=.", [EFFECTS]),
    Remedy("Fit each path by itself."),
)


def for_rounding(every: int) -> tuple[Remedy, ...]:
    """Return the remedies for rounded values, which become independent errors once `every` step is kept."""
    thin = f"Use data.thin({every})"
    return Remedy(f"{thin}, with noisy=True.", [NOISY]), Remedy(f"{thin}.")


def for_walls(name: object, ends: str, kind: str) -> tuple[Remedy, ...]:
    """Return the remedies for walls of this kind that the model does not declare."""
    declare = Remedy(f'Declare that, as in bounds={{{name}: ({ends})}} with walls="{kind}".', [WALLS])
    return declare, Remedy("Set the points near that edge to NaN.")


EULER_LIMIT = StepLimit(
    thresholds.EULER_STEP,
    ". In a continuous process that biases the drift and Σ by {bias:.0%} or more.",
    LONG_STEPS,
)
SECOND_ORDER_LIMIT = StepLimit(
    thresholds.GROSS_STEP,
    ", which is too long for a model with jumps, even with coarse=True. Sample more finely.",
)
SIMPSON_LIMIT = StepLimit(
    thresholds.SIMPSON_STEP,
    ", which is too long even for coarse=True. Only finer sampling can resolve that motion.",
)
# The filter follows a step of any length. But beyond half a turn, little is left of a motion by the next point.
FILTER_LIMIT = StepLimit(
    math.pi,
    ", so that motion is hardly resolved, and a faster or slower one may fit as well. Sample more finely.",
)


SWITCHING_LIMIT = EULER_LIMIT._replace(
    remedies=(Remedy('Use method="filter".', [FILTER]), Remedy("Sample more finely."))
)
