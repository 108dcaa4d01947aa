"""Measures how far off a bundle is in each room, to show where another receiver would help most."""

import math
from collections import defaultdict
from statistics import fmean

from surefix._bundle import Bundle
from surefix._locate import Engine
from surefix_calibrator._setup.progress import Progress

_MOST_SCANS = 1000


def room_errors(bundle: Bundle, progress: Progress) -> dict[str, float]:
    """Return the mean error in metres of single scans at the stops, by room.

    The figures are only a rough guide: a room has few stops, and some of them may have trained the model.
    """
    table = progress.table("stop") or progress.table("check")
    if table is None or bundle.settings.frame.crs != "local":
        return {}
    scans = table.scans(bundle.settings.window, bundle.settings.hold)
    step = len(scans) // _MOST_SCANS + 1
    rssi = scans.aligned(bundle.settings.receivers)[::step]
    # Each scan is located by itself, with no device, time or reason not to certify.
    fixes = Engine(bundle).fixes(rssi, [(None, None, None)] * len(rssi), bundle.certificate)
    errors = defaultdict(list)
    for fix, (x, y), floor in zip(fixes, scans.truth[::step].tolist(), scans.labels.floor[::step], strict=True):
        room = progress.room_name(0 if math.isnan(floor) else int(floor), (x, y))
        if room and fix.x is not None and fix.y is not None:
            errors[room].append(math.dist((fix.x, fix.y), (x, y)))
    return {room: round(fmean(metres), 1) for room, metres in errors.items()}
