"""One figure per experiment: a row for each position model, a column for each measure."""

from typing import Any

import numpy as np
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
    key, x_label = _X_AXES[name]
    figure = Figure(figsize=(13, 6.4), layout="constrained")
    for model, line in zip(MODELS, figure.subplots(len(MODELS), len(_MEASURES), sharex=True), strict=True):
        own = sorted((row for row in rows if row["model"] == model), key=lambda row: row[key])
        guides = {"radius": own[0]["oracle_radius"], "mean_coverage": 1 - alpha, "risk_above_alpha": delta}
        for axes, (measure, title) in zip(line, _MEASURES.items(), strict=True):
            for method in STUDIED:
                points = np.array([(row[key], row[measure]) for row in own if row["method"] == method], dtype=float)
                axes.plot(*points.T, _STYLES[method], label=method, markersize=4)
            if measure in guides:
                axes.axhline(guides[measure], color="black", linestyle=":", label="oracle radius, 1-α or δ")
            if measure == "radius":
                # One very wide method would flatten the differences between the others.
                axes.set_ylim(0, min(axes.get_ylim()[1], 2.2 * guides[measure]))
            axes.set(title=f"{model}: {title}", xlabel=x_label if model == MODELS[-1] else "")
            axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=7, frameon=False)
    return as_png(figure)
