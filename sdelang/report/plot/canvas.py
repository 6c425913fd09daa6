"""What all the pictures share."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

POINTS, MOST_PANELS = 200, 12
# Names come from users' files, and must not be read as mathematics.
as_text: Callable[[Any], Any] = plt.rc_context(
    {"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False}
)
FITTED: dict[str, Any] = {"color": "C0", "label": "fitted"}
TRUE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.2, "label": "true"}


def panels(count: int, columns: int = 3, width: float = 4.4) -> tuple[Any, list[Any]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure, axes = plt.subplots(
        rows, columns, figsize=(max(width * columns, 5.5), 3.4 * rows), layout="constrained", squeeze=False
    )
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def filled_panels(count: int) -> tuple[Any, list[Any]]:
    """Up to five maps, with no gap among them and few enough ticks for long labels."""
    plan = {1: "a", 2: "ab", 3: "abc", 4: "ab;cd", 5: "aaabbb;ccddee"}[count]
    size = (5.5, 10, 14, 10, 14)[count - 1], 3.9 * (1 + (count > 3))
    figure, axes = plt.subplot_mosaic(plan, figsize=size, layout="constrained")
    for own in axes.values():
        own.locator_params(nbins=5)
    return figure, [axes[name] for name in sorted(axes)]


def curve(
    axes: Any, points: np.ndarray, values: np.ndarray, errors: np.ndarray | None, truth: np.ndarray | None
) -> None:
    axes.plot(points, values, **FITTED)
    if errors is not None and errors.any():
        axes.fill_between(
            points,
            values - 1.96 * errors,
            values + 1.96 * errors,
            color="C0",
            alpha=0.25,
            linewidth=0,
            label="95% band",
        )
    if truth is not None:
        axes.plot(points, truth, **TRUE)
    shown = np.concatenate([values, values if truth is None else truth])
    shown = shown[np.isfinite(shown)]
    if len(shown) and errors is not None:
        # Where the data are thin, a band can dwarf the curve.
        margin = max(
            0.3 * np.ptp(shown), 3 * np.median(np.nan_to_num(errors)), 1e-3 * abs(shown).max(), 1e-300
        )
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, shown.min() - margin), min(high, shown.max() + margin))


def true_contours(axes: Any, mesh: Any, truth: np.ndarray) -> None:
    axes.clabel(axes.contour(*mesh, truth, 4, colors="white", linestyles="--", linewidths=1), fontsize=8)


def density_behind(axes: Any, density: np.ndarray, edges: np.ndarray) -> None:
    heights = 0.3 * density / density.max()
    axes.stairs(
        heights, edges, fill=True, color="0.85", zorder=0, transform=axes.get_xaxis_transform(), label="data"
    ).sticky_edges.y.clear()


def colours_for(values: np.ndarray) -> dict[str, Any]:
    """Return the options of a mesh for a field's values."""
    low, high = np.nanquantile(values, [0.001, 0.999])
    size = max(-low, high) or 1.0
    if low < high and min(-low, high) < 0.25 * size:
        # A field of one sign would use half of the colours, or fewer.
        return {"cmap": "viridis", "vmin": low, "vmax": high, "rasterized": True}
    return {"cmap": "RdBu_r", "vmin": -size, "vmax": size, "rasterized": True}
