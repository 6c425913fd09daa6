"""Walls that the model does not declare: paths that bounce at an edge of the data, or end there."""

import functools
import math

import numpy as np

from sdelang.data.trajectories import Trajectories
from sdelang.estimation.diagnostics import remedies, thresholds
from sdelang.estimation.diagnostics.record import Finding, Findings
from sdelang.estimation.increments.paths import Increments
from sdelang.estimation.innovations import Innovations


def _extreme(state: int, side: int, part: Increments) -> float:
    return float(np.nanmin(side * part._rows[:, part.columns[state]], initial=np.inf))


def _wall_at(edge: float, side: int, step: float) -> str:
    """Return a round number just outside the data."""
    digits = -math.floor(math.log10(step / 5))
    return f"{side * math.floor(side * edge * 10.0**digits + 1e-9) / 10.0**digits + 0.0:.12g}"


def undeclared_walls(innovations: Innovations) -> Findings:
    runs, sampled = innovations.runs, innovations.source.sampled
    if (
        runs is None
        or "walls" not in innovations.checks
        or innovations.by_mode
        or runs.whitening.shape[-2] != runs.states.shape[-1]
    ):
        return
    states, count = innovations.at_places(runs.states), min(len(innovations.counted), 6)
    sizes = np.sqrt(innovations.at_places(runs.steps)) / innovations.at_places(
        abs(np.einsum("...ii->...i", runs.whitening))
    )
    for k, side in ((k, side) for k in range(count) for side in (1, -1)):
        edge, name = float(states[k].min() if side > 0 else states[k].max()), innovations.names[k]
        near = abs(states[k] - edge) < thresholds.NEAR_WALL * sizes[k]
        bounces = side * innovations.counted[k, near]
        if (
            len(bounces) >= thresholds.FEWEST_AT_WALL
            and bounces.mean() > thresholds.BOUNCE
            and bounces.mean() * math.sqrt(len(bounces)) > thresholds.BOUNCE_ERRORS * bounces.std()
        ):
            wall = _wall_at(
                innovations.source.each(functools.partial(_extreme, k, side), min) * side,
                side,
                sizes[k, near].mean(),
            )
            yield Finding(
                "walls",
                f"The paths bounce off {name} = {wall}, and the fit takes that for a drift.",
                remedies.for_walls(name, f"{wall}, None" if side > 0 else f"None, {wall}", "reflect"),
                wall=(str(name), (float(wall), None)[::side], "reflect"),
            )
            return
    if (
        sampled is innovations.source
        and sampled.data.particles is None
        and len(sampled.data) >= thresholds.FEWEST_AT_WALL
    ):
        yield from _absorbing(
            innovations,
            sampled.data,
            states[:count],
            np.median(sizes[:, :: sizes.shape[1] // 256 + 1], axis=1),
        )


def _absorbing(
    innovations: Innovations, data: Trajectories, states: np.ndarray, sizes: np.ndarray
) -> Findings:
    """Yield an edge at which paths end, and so leave out the very steps that would show the drift there."""
    sampled = innovations.source.sampled
    if not data._has_gaps and data._lengths.min() == data._lengths.max():
        return
    lasts = np.flatnonzero(sampled.keep & ~np.append(sampled.keep[1:], False)) + 1
    for k, visited in enumerate(states):
        ends = data._rows[lasts, sampled.columns[k]]
        edges = _extreme(k, 1, sampled), -_extreme(k, -1, sampled)
        shares = [
            [np.mean(abs(values - edge) < 2 * sizes[k]) for values in (ends, visited)] for edge in edges
        ]
        absorbs = [
            ended * len(ends) >= thresholds.FEWEST_AT_WALL
            and ended > max(thresholds.ENDED_SHARE, thresholds.ENDED_RATIO * usual)
            for ended, usual in shares
        ]
        if any(absorbs):
            bounds = ", ".join(
                _wall_at(edge, side, sizes[k]) if wall else "None"
                for edge, wall, side in zip(edges, absorbs, (1, -1), strict=True)
            )
            yield Finding(
                "walls",
                f"The paths end at an edge of {innovations.names[k]}, so the steps that left are missing, and the "
                "drift seems to push back.",
                remedies.for_walls(innovations.names[k], bounds, "absorb"),
                wall=(
                    str(innovations.names[k]),
                    tuple(None if end == "None" else float(end) for end in bounds.split(", ")),
                    "absorb",
                ),
            )
            return
