"""The `simulate` of an exported model that has more than a drift and a noise. One text serves all dialects."""

from collections.abc import Sequence
from typing import NamedTuple

from sdelang.codegen.kernel import Kernel


class Stepwise(NamedTuple):
    """The kernels take the state and the time first."""

    step: Kernel  # then the Wiener increments, the further draws, and the step's length
    absorbing: Sequence[Sequence[float]]  # each state's two absorbing walls, or NaN
    exposed: Kernel
    observed: Kernel  # then the exposures' means and the errors
    shares: Sequence[float]
    errors: int
    inputs: int
    columns: Sequence[str]
    impulses: Sequence[bool]  # for each of the states, whether it is such an input
    draws: int  # of the effects, which are the last states before the inputs
    start: Kernel | None  # then a standard normal for each state that is no draw
    start_time: float | None
    first_regime: Kernel | None  # from a state whose regime is still a standard normal draw


SIMULATE = '''
def simulate(x0, t_end, dt, paths=None, seed=None, noise=None, t_start=0.0, inputs=None, save_every=1, hidden=False):
    """Euler–Maruyama paths: (paths, saved times, columns). The observed columns or the states come before any inputs.

    x0 is a number, (OWN,) or (paths, OWN); or None for the model's own start, which holds at START_TIME.
    inputs is (steps + 1, INPUTS), or has a first axis for the paths.
    noise is (paths, steps, NOISES) Wiener increments of variance dt. The rest is drawn from default_rng(seed).
    """
    if declared := x0 is None:
        if not HAS_START:
            raise ValueError("This module has no start of its own. Give x0.")
        x0, t_start = 0.0, t_start if START_TIME is None else START_TIME
    steps, t_start = round((t_end - t_start) / dt), t_start + lead(t_start, t_end, dt)
    random, x0 = np.random.default_rng(seed), array(x0)
    if noise is None:
        paths = paths or max(math.prod(x0.shape) // OWN, 1)
        noise = random.normal(0, math.sqrt(dt), (paths, steps, NOISES))
    if INPUTS and inputs is None:
        raise ValueError("This model needs its inputs, at the time of each step and at the end.")
    noise, paths = array(noise).reshape(len(noise), steps, NOISES), len(noise)
    driving = array(np.zeros((paths, steps + 1, INPUTS)))
    driving = driving + array(inputs).reshape(-1, steps + 1, INPUTS) if INPUTS else driving
    x = (x0.reshape(-1, OWN) if x0.ndim else x0) + array(np.zeros((paths, OWN)))
    x = xp.concatenate([x, array(random.normal(size=(paths, STATES - OWN))), driving[:, 0]], axis=1)
    if declared:
        first = start(xp.concatenate([x, array(random.normal(size=(paths, OWN)))], axis=1), t_start)
        x = xp.clip(xp.concatenate([first, x[:, OWN:]], axis=1), array(LOW), array(HIGH))
    if SWITCHES:
        x = xp.concatenate([x[:, : STATES - 1], first_regime(x, t_start), x[:, STATES:]], axis=1)
    means, saved = exposed(x, t_start) if len(SHARES) else x[:, :0], []
    for step in range(steps + 1):
        t, place = t_start + step * dt, step % save_every
        if not place:
            row = xp.clip(x, array(LOW), array(HIGH))[:, [*range(OWN), *range(STATES - (SWITCHES and hidden), DIM)]]
            if COLUMNS and not hidden:
                errors = array(random.normal(size=(paths, ERRORS)))
                seen = observed(xp.concatenate([x, means, errors], axis=1), t)
                row = xp.concatenate([seen, x[:, STATES:]], axis=1)
            if not xp.isfinite(row).all():
                raise FloatingPointError(f"A path is not finite at t = {t:g}. Try a smaller dt.")
            gone = (x[:, :, None] == array(ABSORBING)).any(axis=2).any(axis=1)
            saved.append(xp.where(gone[:, None], array(nan), row))
            means = 0 * means
        if step < steps:
            if len(SHARES):
                shutters = np.clip(place + 1 - (1 - SHARES) * save_every, 0, 1) / (SHARES * save_every)
                means = means + array(shutters) * exposed(x, t)
            further = np.column_stack([random.normal(size=(paths, FURTHER_DRAWS)), np.full(paths, dt)])
            x = x / array(np.where(IMPULSES, dt, 1.0))
            x = advance(xp.concatenate([x, noise[:, step], array(further)], axis=1), t)
            x = xp.concatenate([x[:, :STATES], driving[:, step + 1]], axis=1)
    return xp.stack(saved, axis=1)
'''
