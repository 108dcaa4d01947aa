"""Runs a table through the gateway's core, with its checks and its healing and no broker, and measures the result."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from surefix._bundle import Bundle
from surefix._feeds import Scan
from surefix._gateway.core import CertificateState, Judge, Pipeline
from surefix._geometry import Site
from surefix._locate import Engine, Evaluation, FixRecord, evaluate
from surefix._signals import Scans
from surefix_calibrator._evidence.from_tables import scan_times, scans_for, warn_if_seen
from surefix_calibrator._tables import Table

_ROWS_AT_ONCE = 25


def live_fixes(engine: Engine, scans: Scans) -> Iterator[FixRecord]:
    """Return the fixes that a gateway would give these scans, if it were started just before the first."""
    return live_fixes_in_parts(engine, [scans])


def live_fixes_in_parts(engine: Engine, parts: Iterable[Scans]) -> Iterator[FixRecord]:
    """Yield the fixes that one gateway would give a table that comes in parts."""
    pipeline = Pipeline(Judge(engine, CertificateState.of(engine.bundle)), judges_inline=True)
    arrivals = _arrivals(parts, engine.bundle.settings.window)
    while batch := list(islice(arrivals, _ROWS_AT_ONCE)):
        scans, times = zip(*batch, strict=True)
        yield from pipeline.answer(scans, times[-1])


def _arrivals(parts: Iterable[Scans], window: float) -> Iterator[tuple[Scan, float]]:
    """Yield each scan in the form in which a gateway would get it, with its time of arrival."""
    earlier = 0
    for scans in parts:
        seconds = window if scans.are_windows else None
        is_timed = bool(np.isfinite(scans.labels.time).all())
        for row, time in enumerate(scan_times(scans, earlier).tolist()):
            stamp = time if is_timed else None
            yield Scan(scans.labels.device[row], scans.heard_in(row), stamp, seconds, is_timed), time
        earlier += len(scans)


def evaluate_table(bundle: Bundle, table: Table, live: bool = False, site: Site | None = None) -> Evaluation:
    """Measure the error and coverage on a labelled table. With `live`, a gateway's checks are applied too."""
    scans = scans_for(bundle, table)
    warn_if_seen(bundle, scans, table.path)
    engine = Engine(bundle, site)
    fixes = live_fixes(engine, scans) if live else engine.table_fixes(scans)
    return evaluate(fixes, scans.labels, bundle.settings.frame, scans.truth, site)
