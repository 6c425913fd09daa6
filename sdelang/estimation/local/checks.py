"""Whether a local fit's assumptions hold."""

import math

import numpy as np

from sdelang.codegen.fields.dynamics import dynamics_of
from sdelang.errors import ModelError
from sdelang.estimation.diagnostics.record import FLAGS, Diagnostics, Finding, Findings
from sdelang.estimation.local.boxes import box_axes, on_box
from sdelang.estimation.local.drift import FEWEST_FRAMES, STRONG, Candidate, is_coarser
from sdelang.estimation.local.estimate import Estimate
from sdelang.estimation.local.noise import correlation, level_of
from sdelang.estimation.local.window import Window
from sdelang.language.spde import SPDE

# A fault must be so many errors large, and then move an estimate or a noise's variance by these shares.
_ERRORS, _BIAS, _VARIANCE = 3.0, 0.15, 0.35
# Residuals two spans apart share nothing. They matter if they are this share of the squared changes.
_MEMORY, _NOTICEABLE = 0.15, 1e-3


def _ill_posed(model: SPDE, window: Window) -> Findings:
    box = on_box(model, box_axes(window, [False] * len(window.grid)), (4,) * len(window.grid))
    try:
        sentence = dynamics_of(box, (window.times[0], window.times[-1]), dense=False).ill_posed
    except ModelError:
        return
    if sentence:
        yield Finding("ill-posed", sentence)


def _width(candidate: Candidate) -> str:
    return " × ".join(f"{2.355 * bumps.width:.3g}" for bumps in candidate.table.scale)


def _scale(estimate: Estimate) -> Findings:
    """Compare the chosen estimate with those of wider and of narrower patches."""
    own = estimate.chosen
    rivals = [
        o
        for o in estimate.candidates
        if is_coarser(o, own) or (o.spans.frames == own.spans.frames and is_coarser(own, o))
    ]
    worst, sentence = _BIAS, ""
    for other, key in (
        (o, key) for o in rivals for key in estimate.unknowns.keys if not getattr(key, "is_Dummy", True)
    ):
        if (k := estimate.unknowns.places[key].start) < len(own.solution.vector):
            here, there = own.solution.vector[k], other.solution.vector[k]
            error = math.sqrt(max(own.solution.variances[k], other.solution.variances[k]))
            if (
                abs(here - there) > _ERRORS * error
                and (share := abs(here - there) / max(abs(here), abs(there))) > worst
            ):
                worst = share
                sentence = (
                    f"{key.name} is {here:.3g} on patches {_width(own)} wide, "
                    f"but {there:.3g} on those of {_width(other)}."
                )
    if sentence:
        yield Finding(
            "scale", f"{sentence} So the equation lacks a term, or a coefficient varies from place to place."
        )


def _residuals(estimate: Estimate, window: Window) -> Findings:
    scatter, noise = estimate.scatters[0], estimate.noise
    for k, (field, e) in enumerate(zip(window.fields, scatter.residuals, strict=True)):
        lasting = level_of(e[2:] * e[:-2], e[2:] ** 2) if len(e) > FEWEST_FRAMES else None
        if (
            lasting
            and lasting.value > max(_MEMORY, _ERRORS * lasting.error)
            and scatter.unexplained(k) > _NOTICEABLE
        ):
            yield Finding(
                "drift",
                f"The residuals of {field} last, with a correlation of {lasting.value:.2f}, so its drift "
                "lacks a term, a "
                "forcing or another field. sl.learn(frames) searches for terms.",
            )
        elif (
            (k, k) not in noise.terms
            and len(e) > FEWEST_FRAMES
            and scatter.has_noise(k)
            and scatter.unexplained(k) > _NOTICEABLE
        ):
            yield Finding(
                "variance", f"{field} has a noise of its own, and the model gives it none. Add a term s*dW."
            )
    if noise.terms and len(window.times) >= FEWEST_FRAMES:
        for own in estimate.scatters[:3]:
            for (i, j), ratio in zip(noise.terms, noise.excess(own, estimate.known), strict=True):
                if (
                    i == j
                    and own.has_noise(i)
                    and abs(ratio.value - 1) > max(_VARIANCE, _ERRORS * ratio.error)
                ):
                    yield Finding(
                        "noise",
                        f"On patches {2.355 * own.scale[0].width:.3g} wide, the noise of {window.fields[i]} has "
                        f"{ratio.value:.2g} times the model's variance. If it is smooth in space, declare "
                        "a spectrum such "
                        "as lambda eigenvalue: sympy.exp(-a*eigenvalue); if it keeps the total, use sl.conserved.",
                    )


def _lopsided(estimate: Estimate, model: SPDE) -> Findings:
    """Errors come from a linearised model, which holds only for small changes of a parameter inside a function."""
    for key in (own for own in model.parameters if own in estimate.unknowns.places):
        error = np.linalg.norm(estimate.root[estimate.unknowns.places[key]])
        if _ERRORS * error > abs(estimate.known[key]) and any(
            f.diff(key).has(key) for f in model._written.drift if f.has(key)
        ):
            yield Finding(
                "few",
                f"The frames barely determine {key}, which is inside a function. It may be much further off than "
                "its error says. Fix its value, or use a simpler function.",
            )


def _findings(estimate: Estimate, model: SPDE, fitted: SPDE, window: Window) -> Findings:
    yield from _ill_posed(fitted, window)
    if estimate.solved:
        if estimate.solved.misses:
            yield Finding(
                "drift",
                f"Neighbouring residuals have a correlation of {np.nanmax(estimate.solved.correlations):.2f}, so the "
                "frames have more than this equation and a camera's noise. The errors were widened for that.",
            )
        return
    yield from _scale(estimate)
    yield from _lopsided(estimate, model)
    yield from _residuals(estimate, window)
    if not estimate.chosen.spans.is_lagged:
        yield Finding(
            "few",
            "With so few frames, a noise of the process or long steps would bias the fit.",
        )
    elif estimate.chosen.strength < STRONG:
        yield Finding(
            "few",
            "Earlier frames hardly predict later ones, so the errors are rough. Use more frames, or shorter steps.",
        )


def _variance_inflation(root: np.ndarray) -> float:
    directions = root / np.linalg.norm(root, axis=1, keepdims=True).clip(1e-300)
    return float(np.diag(np.linalg.pinv(np.nan_to_num(directions @ directions.T))).max(initial=1))


@np.errstate(all="ignore")
def diagnose(estimate: Estimate, model: SPDE, fitted: SPDE, window: Window) -> Diagnostics:
    advice: dict[str, str] = {}
    for finding in _findings(estimate, model, fitted, window):
        advice.setdefault(finding.flag, finding.cause)
    flags, scatter = tuple(flag for flag in FLAGS if flag in advice), estimate.scatters[0]
    series = (
        estimate.solved.residuals
        if estimate.solved
        else np.stack([e / np.nanstd(e) for e in scatter.residuals], 1)
    )
    sample = series[np.isfinite(series)] / np.nanstd(series)
    sample = sample[:: len(sample) // 100_000 + 1] if np.ptp(sample) > 0 else np.array([-1.0, 1.0])
    centred = (sample - sample.mean()) / sample.std()
    step, some = float(np.median(np.diff(window.times))), series[:200]
    return Diagnostics(
        flags,
        tuple(map(advice.__getitem__, flags)),
        len(sample),
        np.array([correlation(some, lag) for lag in range(1, 11)]),
        1 if estimate.solved else 2,
        1.0,
        float(np.mean(centred**3)),
        float(np.mean(centred**4) - 3),
        float(np.mean(abs(sample) > 5)),
        step / scatter.relaxation if scatter.relaxation else math.inf,
        scatter.relaxation,
        _variance_inflation(estimate.root),
        {
            x.name: (float(points[0]), float(points[-1]))
            for x, points in zip(window.fields[0].args, window.grid, strict=True)
        },
        {},
    )
