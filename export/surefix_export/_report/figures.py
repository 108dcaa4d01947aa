"""The report's pictures, as PNG. Each is about as wide as a phone, so that its lettering stays legible on one."""

import io
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from PIL import Image, ImageOps

from surefix._base import Floats
from surefix._geometry import Frame, Plan, Room
from surefix_export._report.spot_errors import SpotErrors

log = logging.getLogger(__name__)

_WIDTH = 4.4  # inches. On a screen 390 px wide, 10 point lettering is then 11 px
_DOTS_PER_INCH = 220  # sharp on a phone, and at the larger size on a desktop
_PLAN_PIXELS = 1200  # along its longer side, which is more than the picture shows
_LETTERS_ACROSS = 65  # this many letters of a room's name would span the whole map
_BLUE = "#0b6bcb"
_ORANGE = "#b93a06"
_GREY = "#5b6570"


class FloorView(NamedTuple):
    """Holds what one floor's map shows. Positions are in the survey's coordinates."""

    held_out: SpotErrors
    trained: SpotErrors
    proposed: dict[int, tuple[float, float]]  # by rank
    rooms: Sequence[Room]
    plan: Plan | None
    plan_image: bytes


def error_map(view: FloorView, frame: Frame, largest_error: float) -> bytes:
    """Draw one floor, the same way up as its plan. The colours run from no error to `largest_error` metres."""
    figure = Figure(layout="constrained")
    axes = figure.add_subplot()
    x_direction = view.plan.x_axis if view.plan else "right"
    y_direction = view.plan.y_axis if view.plan else "up"
    # Which of the survey's axes runs across the picture, and which up it.
    order = [0, 1] if x_direction in ("left", "right") else [1, 0]

    if view.plan:
        _draw_plan(axes, view.plan, view.plan_image, frame, order)
    for room in view.rooms:
        axes.fill(*np.array(room.polygon)[:, order].T, fill=False, edgecolor=_GREY, linewidth=0.8)
    across, up = view.trained.position[:, order].T
    axes.scatter(across, up, s=4, color="0.6", linewidths=0)
    across, up = view.held_out.position[:, order].T
    dots = axes.scatter(across, up, s=20, c=view.held_out.error, cmap="viridis_r", vmin=0, vmax=largest_error)
    for rank, point in view.proposed.items():
        _draw_badge(axes, str(rank), point[order[0]], point[order[1]])

    axes.autoscale()
    for room in view.rooms:
        _name_room(axes, room.name, np.array(room.polygon)[:, order])
    axes.xaxis.set_inverted("left" in (x_direction, y_direction))
    axes.yaxis.set_inverted("down" in (x_direction, y_direction))
    _scale_axes(axes, frame, order)
    figure.colorbar(dots, label="mean error at the spot (m)", extend="max", location="bottom", aspect=35, pad=0.02)
    _fit_height(figure, axes)
    return _as_png(figure)


def _draw_plan(axes: Axes, plan: Plan, content: bytes, frame: Frame, order: list[int]) -> None:
    """Draw the plan's image faintly on the axes, in the survey's coordinates."""
    try:
        # Browsers turn a photo as its EXIF data says, and the site file counts pixels as they do.
        image = ImageOps.exif_transpose(Image.open(io.BytesIO(content))).convert("RGBA")
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as cause:
        log.warning("%s is left out of the report, because it cannot be decoded (%s)", plan.image, cause)
        return
    directions = (plan.x_axis, plan.y_axis)
    # The survey's units for each pixel rightwards, and for each pixel downwards.
    step = plan.metres_per_pixel / np.array(frame.metres_per_unit)[order]
    step *= [1 if "right" in directions else -1, 1 if "down" in directions else -1]
    left, top = np.array(plan.origin)[order] - step * plan.origin_pixel
    right, bottom = (left, top) + step * image.size
    image.thumbnail((_PLAN_PIXELS, _PLAN_PIXELS))
    axes.imshow(image, extent=(left, right, bottom, top), alpha=0.5)


def _name_room(axes: Axes, name: str, corners: Floats) -> None:
    """Write a room's name, unless the room is so narrow that the name would run into its neighbours'."""
    share_of_width = np.ptp(corners[:, 0]) / np.ptp(axes.get_xlim())
    if len(name) > share_of_width * _LETTERS_ACROSS:
        return
    middle = (corners.min(axis=0) + corners.max(axis=0)) / 2
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5}
    # With parse_math, a name with dollar signs in it would be read as a formula.
    label = axes.text(middle[0], middle[1], name, size=8, color=_GREY, ha="center", va="center", parse_math=False)
    label.set(bbox=backing, clip_on=True, in_layout=False, zorder=0.5)


def _draw_badge(axes: Axes, text: str, across: float, up: float) -> None:
    axes.scatter(across, up, s=130, facecolor="white", edgecolor=_ORANGE, zorder=3, clip_on=False)
    axes.text(across, up, text, size=8, weight="bold", color=_ORANGE, ha="center", va="center_baseline", zorder=4)


def _scale_axes(axes: Axes, frame: Frame, order: list[int]) -> None:
    """Make a metre equally long on both axes, and label them."""
    across, up = order
    axes.set_aspect(frame.metres_per_unit[up] / frame.metres_per_unit[across])
    axes.set_xlabel("xy"[across], labelpad=0)
    axes.set_ylabel("xy"[up], labelpad=6, rotation=0)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.tick_params(labelsize=9)
    if frame.crs != "local":
        # Degrees and Mercator metres are long numbers.
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.yaxis.set_major_locator(MaxNLocator(3))
        axes.tick_params("y", labelrotation=90)


def _fit_height(figure: Figure, axes: Axes) -> None:
    """Make the picture as tall as the floor's shape needs, within reason."""
    height_over_width = axes.get_data_ratio() * float(axes.get_aspect())
    # The map takes about 87% of the picture's width. It is from an inch to 1.4 picture widths tall.
    map_height = np.clip(0.87 * _WIDTH * height_over_width, 1.0, 1.4 * _WIDTH)
    room_for_lettering = 1.1  # inches
    figure.set_size_inches(_WIDTH, map_height + room_for_lettering)


def error_curve(values: Floats, weights: Floats, label: str, mark: float, mark_name: str, promised: float) -> bytes:
    """Plot the weighted share of `values` up to each size, with lines at `mark` and at the promised share."""
    figure = Figure(figsize=(_WIDTH, 3.1), layout="constrained")
    axes = figure.add_subplot()
    axes.ecdf(values, weights=weights, color=_BLUE)
    axes.axvline(mark, color=_ORANGE, label=mark_name)
    axes.axhline(promised, color="black", linestyle=":", label="promised coverage")
    axes.set(xlim=(0, 2 * mark), xlabel=label, ylabel="scans with no more error")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="lower right")
    axes.grid(alpha=0.3)
    return _as_png(figure)


def _as_png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    return image.getvalue()
