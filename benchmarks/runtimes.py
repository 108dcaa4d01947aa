"""The NumPy runtime beside onnxruntime on the same scans: its speed, and how far its circles differ."""

import argparse
import sys
import time
from functools import partial
from pathlib import Path
from timeit import repeat

import numpy as np

from common import print_header, print_machine, print_row
from surefix._base import Floats
from surefix._bundle import BATCH, Bundle, Graph, numpy_allowance, read_bundle
from surefix._locate import BeliefReader, Estimator, Tracker
from surefix._signals import Scans
from surefix_calibrator._evidence import read_for, scans_for
from surefix_calibrator._tables import TableOptions

MOST_SCANS = 2000
RADIUS_OF_A_TRACK = 2.0  # times the belief's spread, about what a check walk certifies


def graph_on_numpy(bundle: Bundle) -> Graph:
    onnxruntime = sys.modules["onnxruntime"]
    sys.modules["onnxruntime"] = None  # type: ignore[assignment]
    try:
        return Graph(bundle.model)
    finally:
        sys.modules["onnxruntime"] = onnxruntime


def microseconds(graph: Graph, rssi: Floats) -> float:
    """Of CPU for each scan, in the best of several runs."""
    run = partial(graph.run, rssi, "position", "scale")
    return 1e6 * min(repeat(run, timer=time.process_time, repeat=7, number=1)) / len(rssi)


def circles(bundle: Bundle, graph: Graph, scans: Scans) -> Floats:
    """(circles, 3) x, y and radius in metres: plain and healed, each by itself and tracked."""
    settings = bundle.settings
    rssi = scans.aligned(settings.receivers)
    most_heard = settings.receivers[int(np.isfinite(rssi).sum(axis=0).argmax())]
    devices = ["tag"] * len(rssi)
    times = (np.arange(len(rssi)) * settings.window).tolist()
    parts = []
    reader = BeliefReader(settings, bundle.reference)
    for ignored in [(), (most_heard,)]:
        estimator = Estimator(settings, graph, bundle.reference, ignored)
        single = estimator.estimate(rssi)
        tracked = reader.from_levels(estimator, *Tracker(bundle).smooth(estimator, devices, times, rssi))
        parts.append(np.column_stack([single.position, single.scale * bundle.certificate.lambda_hat]))
        parts.append(np.column_stack([tracked.position, tracked.scale * RADIUS_OF_A_TRACK]))
    return np.concatenate(parts)


def compare(bundle_path: Path, table: Path) -> None:
    bundle = read_bundle(bundle_path)
    scans = scans_for(bundle, read_for(bundle, table, TableOptions(), labeled=False))
    scans = scans.take(np.arange(min(len(scans), MOST_SCANS)))
    stock = Graph(bundle.model)
    on_numpy = graph_on_numpy(bundle)
    theirs = circles(bundle, stock, scans)
    ours = circles(bundle, on_numpy, scans)
    moved = np.linalg.norm(ours[:, :2] - theirs[:, :2], axis=1)
    resized = abs(ours[:, 2] - theirs[:, 2])
    allowance = numpy_allowance(ours[:, :2], ours[:, 2], float(bundle.calibration.score.mean()))
    batches = np.resize(scans.aligned(bundle.settings.receivers), (8 * BATCH, len(bundle.settings.receivers)))
    print_row(
        bundle_path.stem,
        f"{microseconds(stock, batches):.1f}",
        f"{microseconds(on_numpy, batches):.1f}",
        f"{1000 * np.nanmax(moved):.2f}",
        f"{np.nanmax(resized / theirs[:, 2]):.3%}",
        f"{np.nanmax((moved + resized) / allowance):.0%}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, metavar="BUNDLE TABLE", help="Each bundle, then its scans.")
    files = parser.parse_args().files
    if len(files) % 2:
        parser.error("each bundle needs a table of scans after it")
    print_machine()
    print_header("Bundle", "onnxruntime, µs a scan", "NumPy", "Centre, most mm", "Radius, most", "Of the allowance")
    for bundle, table in zip(files[::2], files[1::2], strict=True):
        compare(bundle, table)


if __name__ == "__main__":
    main()
