"""Runs a table through the gateway's core, with its checks and its healing and no broker, and measures the result."""

from collections.abc import Iterator

import numpy as np

from surefix._bundle import Bundle
from surefix._certify import scan_times, scans_for, warn_if_seen
from surefix._feeds import Scan
from surefix._gateway.core.certificate_state import CertificateState
from surefix._gateway.core.judge import Judge
from surefix._gateway.core.pipeline import Pipeline
from surefix._locate import Engine, Evaluation, Fix, evaluate
from surefix._signals import Scans
from surefix._tables import Table

_ROWS_AT_ONCE = 25


def live_fixes(engine: Engine, scans: Scans) -> Iterator[Fix]:
    """The fix that a gateway would have given each scan, had it been started just before the first."""
    pipeline = Pipeline(Judge(engine, CertificateState.of(engine.bundle)), judges_inline=True)
    window = engine.bundle.settings.window if scans.are_windows else None
    is_timed = bool(np.isfinite(scans.labels.time).all())
    times = scan_times(scans).tolist()
    for start in range(0, len(scans), _ROWS_AT_ONCE):
        rows = range(start, min(start + _ROWS_AT_ONCE, len(scans)))
        batch = [
            Scan(scans.labels.device[row], scans.heard_in(row), times[row] if is_timed else None, window, is_timed)
            for row in rows
        ]
        yield from pipeline.answer(batch, times[rows[-1]])


def evaluate_table(bundle: Bundle, table: Table, live: bool = False) -> Evaluation:
    """Error and coverage on a labelled table: as a gateway would answer it if `live`, else by the bundle alone."""
    scans = scans_for(bundle, table)
    warn_if_seen(bundle, scans, table.path)
    engine = Engine(bundle)
    fixes = live_fixes(engine, scans) if live else engine.table_fixes(scans)
    return evaluate(fixes, scans.labels, bundle.settings.frame, scans.truth)
