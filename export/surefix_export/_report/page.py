"""The calibration report: one HTML page with everything inside it."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

import msgspec
import numpy as np

from surefix._base import Bools
from surefix._certify import SurveySize, mean_radius, threshold
from surefix._geometry import spot_means, spot_weights
from surefix._locate import Engine
from surefix.risk import METHODS, labels_needed
from surefix_export._pipeline import Export
from surefix_export._report.figures import SpotErrors, error_distribution, error_map

_PLACES_SUGGESTED = 5
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b232b; max-width: 60rem; margin: 2rem auto; padding: 0 1rem; }
pre { font: inherit; white-space: pre-line; background: #e5f0fb; padding: 1rem; border-radius: .4rem; }
img { max-width: 100%; } h2 { margin-top: 2rem; } table { border-collapse: collapse; }
th, td { text-align: left; padding: .25rem 1.5rem .25rem 0; border-bottom: 1px solid #d9dee3; }
"""


def report_page(export: Export, size: SurveySize) -> str:
    bundle, scans, sample = export.bundle, export.held_out.scans, export.bundle.calibration.sample
    frame, labels = bundle.settings.frame, scans.labels
    given = np.array([(fix.x, fix.y, fix.radius) for fix in Engine(bundle).table_fixes(scans)], dtype=np.float64)
    error, radius = frame.distance(given[:, :2], labels.position), given[:, 2]
    floor = spot_means(np.nan_to_num(labels.floor), sample).round()
    held_out = SpotErrors(spot_means(labels.position, sample), floor, spot_means(error, sample))
    coverage = spot_means(error <= radius, sample)
    trained = _training_errors(export)
    gaps = _where_to_survey(export, trained, held_out)

    by_floor = [
        (
            f"{level:g}" if bundle.settings.floors else "all",
            on.sum(),
            f"{held_out.error[on].mean():.2f} m",
            f"{coverage[on].mean():.0%}",
        )
        for level in np.unique(floor)
        for on in [floor == level]
    ]
    places = [
        (number, f"{x:.10g}, {y:.10g}", f"{level:g}" if bundle.settings.floors else "-", f"{metres:.1f} m")
        for number, ((x, y), level, metres) in enumerate(
            zip(gaps.position.round(6 if frame.crs == "wgs84" else 1), gaps.floor, gaps.error, strict=True), start=1
        )
    ]
    models = [(name, f"{metres:.2f} m") for name, metres in export.selection.comparison.items()]
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>Surefix certificate {bundle.certificate.id}</title>
<style>{_STYLE}</style></head><body>
<h1>Surefix calibration report</h1>
<pre>{escape(bundle.certificate.in_words())}</pre>
<h2>Errors at the held-out spots</h2>
<p>Each coloured dot is a spot that the model never saw. Grey dots trained it. Numbers mark where to survey next.</p>
{_image(error_map(held_out, trained, gaps, frame, bool(bundle.settings.floors)), "Map of held-out errors")}
<h2>Error against radius</h2>
{_image(error_distribution(error, radius, spot_weights(sample), 1 - size.alpha), "Distribution of errors")}
<h2>Coverage by floor</h2>
<p>These spots set the radius, so this shows how coverage is spread and is no test of it. For a test, run
<code>surefix evaluate</code> on new labelled scans. The promise is not made floor by floor.</p>
{_table(("Floor", "Spots", "Mean error", "Coverage"), by_floor)}
<h2>The methods side by side</h2>
<p>All on the same spots. Do not export again to pick the smallest: choosing after looking voids the promise.</p>
{_table(("Method", "Unlabelled scans", "Mean radius"), _methods(export))}
<h2>The position models</h2>
{_table(("Model", "Mean error on training spots left out in turn"), models)}
<h2>Where to survey next</h2>
<p>{escape(size.advice(export.spots))} Errors are largest around these places. Add spots there, and
elsewhere too: the survey should stay spread as the devices will be.</p>
{_table(("", "x, y", "Floor", "Mean error nearby"), places)}
</body></html>
"""


def _training_errors(export: Export) -> SpotErrors:
    checked, settings = export.selection.checked, export.bundle.settings
    position = settings.frame.from_ground(spot_means(checked.position, checked.spot))
    floor = spot_means(np.array(settings.floors or (0,))[checked.floor], checked.spot).round()
    return SpotErrors(position, floor, spot_means(export.selection.errors, checked.spot))


def _where_to_survey(export: Export, *parts: SpotErrors) -> SpotErrors:
    """The neighbourhoods with the largest errors, no two overlapping."""
    position, floor, error = (np.concatenate(column) for column in zip(*parts, strict=True))
    bundle = export.bundle

    def near(row: int, radii: float) -> Bools:
        distance = bundle.settings.frame.distance(position, position[row])
        return np.asarray((distance <= radii * bundle.certificate.mean_radius) & (floor == floor[row]))

    local = np.array([error[near(row, 1)].mean() for row in range(len(error))])
    chosen: list[int] = []
    free = np.ones(len(error), dtype=np.bool_)
    while free.any() and len(chosen) < _PLACES_SUGGESTED:
        chosen.append(int(np.where(free, local, -1).argmax()))
        free &= ~near(chosen[-1], 2)
    return SpotErrors(position[chosen], floor[chosen], local[chosen])


def _methods(export: Export) -> Iterable[Sequence[object]]:
    bundle, own = export.bundle, export.bundle.certificate
    yield f"{own.method} (this bundle)", f"{own.n_unlabeled:,}", f"{own.mean_radius:.2f} m"
    for method in METHODS:
        if method != own.method or own.n_unlabeled:
            found = threshold(bundle.calibration, msgspec.structs.replace(own, method=method), bundle.folds)
            needed = labels_needed(method, own.alpha, own.delta, bundle.folds)
            yield (
                method,
                0,
                f"{mean_radius(bundle.calibration, found):.2f} m" if found else f"none: needs {needed} spots or more",
            )


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return "<table>" + line("th", header) + "".join(line("td", row) for row in rows) + "</table>"
