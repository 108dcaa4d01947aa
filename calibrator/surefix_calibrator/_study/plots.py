"""One figure per experiment: a row for each position model, a column for each measure."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from surefix_calibrator._png import as_png
from surefix_calibrator._study.trial import MODELS, STUDIED

_X_AXES = {
    "labels": ("n", "labelled samples n"),
    "folds": ("folds", "folds K"),
    "labeller": ("labeller_error", "labeller's mean error (m)"),
}
_MEASURES = {
    "radius": "median radius (m)",
    "mean_coverage": "mean coverage",
    "risk_above_alpha": "share of trials with risk > α",
    "no_finite_radius": "share of trials with no radius",
}
_STYLES = {
    "rcps": "s-C0",
    "rcps-wsr": "v-C9",
    "rcps-ppi": "^-C1",
    "rcps-cppi-paper": "D-C4",
    "rcps-cppi": "o-C2",
    "ss": "x--C3",
}


def plot_experiment(name: str, rows: list[dict[str, Any]], alpha: float, delta: float) -> bytes:
    """Plot the summary rows of the experiment `name`, and return the PNG file's bytes."""
    key, x_label = _X_AXES[name]
    figure = Figure(figsize=(13, 6.4), layout="constrained")
    panels = figure.subplots(len(MODELS), len(_MEASURES), sharex=True)
    for model, model_panels in zip(MODELS, panels, strict=True):
        own = sorted((row for row in rows if row["model"] == model), key=lambda row: row[key])
        guides = {"radius": own[0]["oracle_radius"], "mean_coverage": 1 - alpha, "risk_above_alpha": delta}
        for axes, (measure, title) in zip(model_panels, _MEASURES.items(), strict=True):
            _plot_measure(axes, own, key, measure, guides.get(measure))
            axes.set(title=f"{model}: {title}", xlabel=x_label if model == MODELS[-1] else "")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=7, frameon=False)
    return as_png(figure)


def _plot_measure(axes: Axes, rows: list[dict[str, Any]], key: str, measure: str, guide: float | None) -> None:
    """Draw a line for each method, and a dotted line at `guide`, the value to compare them with."""
    for method in STUDIED:
        own = [row for row in rows if row["method"] == method]
        # As floats, so that a missing figure becomes NaN and leaves a gap.
        x = np.array([row[key] for row in own], dtype=float)
        y = np.array([row[measure] for row in own], dtype=float)
        axes.plot(x, y, _STYLES[method], label=method, markersize=4)
    axes.grid(alpha=0.3)
    if guide is None:
        return
    axes.axhline(guide, color="black", linestyle=":", label="oracle radius, 1-α or δ")
    if measure == "radius":
        # One very wide method would flatten the differences between the others.
        _, top = axes.get_ylim()
        axes.set_ylim(0, min(top, 2.2 * guide))
