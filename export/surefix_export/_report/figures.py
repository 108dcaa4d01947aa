"""The report's two pictures, as PNG."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from surefix._base import Floats
from surefix._geometry import Frame
from surefix_calibrator._png import as_png


class SpotErrors(NamedTuple):
    position: Floats  # (spots, 2) in the survey's coordinates
    floor: Floats
    error: Floats


def error_map(held_out: SpotErrors, trained: SpotErrors, gaps: SpotErrors, frame: Frame, has_floors: bool) -> bytes:
    floors = np.unique(np.concatenate([held_out.floor, trained.floor]))
    columns = min(len(floors), 2)
    rows = math.ceil(len(floors) / columns)
    figure = Figure(figsize=(10, 5.5 if len(floors) == 1 else 3.6 * rows), layout="constrained")
    top = float(np.quantile(held_out.error, 0.95))
    for number, floor in enumerate(floors, start=1):
        first = figure.axes[0] if figure.axes else None
        axes = figure.add_subplot(rows, columns, number, sharex=first, sharey=first)
        x, y = trained.position[trained.floor == floor].T
        axes.scatter(x, y, s=8, color="0.75")
        on = held_out.floor == floor
        x, y = held_out.position[on].T
        dots = axes.scatter(x, y, s=45, c=held_out.error[on], cmap="viridis_r", vmin=0, vmax=top)
        for rank in np.flatnonzero(gaps.floor == floor):
            badge = {"boxstyle": "circle", "facecolor": "white", "edgecolor": "#b93a06"}
            axes.annotate(str(rank + 1), tuple(gaps.position[rank]), ha="center", va="center", bbox=badge)
        axes.set_aspect(frame.metres_per_unit[1] / frame.metres_per_unit[0])
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.set_title(f"Floor {floor:g}" if has_floors else "")
    figure.colorbar(dots, ax=figure.axes, label="mean error at the spot (m)", extend="max", shrink=0.7)
    return as_png(figure)


def error_distribution(error: Floats, radius: Floats, weights: Floats, promised: float) -> bytes:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    in_metres, in_radii = figure.subplots(1, 2, sharey=True)
    for axes, values, mark, name, unit in (
        (in_metres, error, float(weights @ radius), "mean radius", "error (m)"),
        (in_radii, error / radius, 1.0, "edge of the circle", "error over the scan's own radius"),
    ):
        axes.ecdf(values, weights=weights, color="#0b6bcb")
        axes.axvline(mark, color="#b93a06", label=name)
        axes.axhline(promised, color="black", linestyle=":", label="promised coverage")
        axes.set(xlim=(0, 2 * mark), xlabel=unit)
        axes.legend(loc="lower right")
        axes.grid(alpha=0.3)
    in_metres.set_ylabel("held-out scans with no more error")
    in_metres.yaxis.set_major_formatter(PercentFormatter(1))
    return as_png(figure)
