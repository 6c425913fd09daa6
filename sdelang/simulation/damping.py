"""The check that the implicit scheme needs: did it damp what should oscillate or grow?

A step multiplies a mode of rate λ by 1/(1 − λΔt). So it adds a damping of about ω²Δt/2 to an oscillation, and it turns
a growth that is faster than the step into a decay.
"""

from typing import Any

import numpy as np

from sdelang.errors import warn
from sdelang.language.model import Model
from sdelang.simulation.arguments import Schedule, as_array
from sdelang.simulation.slopes import slopes

_POINTS = 16
_TOLERATED = 0.1  # of the true damping, or of the amplitude over the whole run if that is more


@np.errstate(all="ignore")
def check_damping(model: Model, saved: Any, schedule: Schedule) -> None:
    states = as_array(saved[:_POINTS, 1 :: saved.shape[1] // _POINTS + 1]).reshape(-1, saved.shape[-1])
    jacobians = slopes(model._latent, states, schedule.model_time(schedule.steps // 2))[1]
    rates, step = np.linalg.eigvals(np.nan_to_num(jacobians).clip(-1e100, 1e100)), schedule.step
    added = np.log(abs(1 - step * rates)) / step + rates.real
    # A mode that decays within a turn is stiff, and damping that is the purpose of the scheme.
    lasting = (abs(rates.imag) > -rates.real) & (rates.imag != 0) | (step * rates.real > 1)
    excess = np.where(lasting, abs(added) / np.maximum(abs(rates.real), 1 / (step * schedule.steps)), 0).max(
        axis=1
    )
    if (usual := float(np.median(excess))) > _TOLERATED:
        warn(
            f'method="implicit" changed the damping of an oscillation, or a growth, by {usual:.0%}, so the amplitudes '
            f'are wrong. Use method="taylor", or dt below {step * _TOLERATED / usual:.1g}.'
        )
