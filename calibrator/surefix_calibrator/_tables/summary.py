"""What a survey turned out to hold, in words that let its owner spot a misreading."""

from collections.abc import Sequence

from surefix._base import Floats
from surefix._bundle import TableHabits
from surefix._geometry import Crs
from surefix_calibrator._tables.coordinates import extent
from surefix_calibrator._tables.wording import listed

_RECEIVERS_NAMED = 40


def site_in_words(receivers: Sequence[str], position: Floats, crs: Crs, floors: int, habits: TableHabits) -> str:
    """Return two lines: the receivers by name, and the extent of the (rows, 2) surveyed positions."""
    width, depth = extent(position, crs)
    size = f"The survey spans {width:,.1f} × {depth:,.1f} m"
    if floors > 1:
        size += f" on {floors} floors"
    if habits.scale not in (None, 1):
        size += f", at {habits.scale:g} m a unit. Fixes and the site file are in metres"
    elif crs == "local":
        size += ". If the site does not, x and y are not metres: pass --scale METRES_PER_UNIT"
    return f"{len(receivers):,} receivers: {listed(receivers, most=_RECEIVERS_NAMED)}.\n{size}."
