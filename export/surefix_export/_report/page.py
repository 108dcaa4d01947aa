"""What the calibration report says, section by section."""

import msgspec
import numpy as np

from surefix._certify import SurveySize, mean_radius, threshold
from surefix._geometry import Site, rooms_around, site_problems, spot_weights
from surefix.risk import METHODS, labels_needed
from surefix_export._pipeline import Export
from surefix_export._report.figures import FloorView, error_curve, error_map
from surefix_export._report.markup import callout, document, figure, paragraph, section, side_by_side, table
from surefix_export._report.next_spots import NextSpot, next_spots
from surefix_export._report.rooms import room_figures
from surefix_export._report.spot_errors import SpotErrors, held_out_errors, surveyed_places, training_errors

_COLOUR_QUANTILE = 0.95  # the colours end here, so that one wild spot does not make the rest look alike


def report_page(export: Export, size: SurveySize, site: Site | None = None) -> str:
    """Return the report as HTML that loads nothing. A `site` adds its plans and rooms, and figures for each room."""
    report = _Report(export, size, site)
    sections = [
        report.summary(),
        report.maps(),
        report.where_to_survey(),
        report.error_against_radius(),
        report.coverage_by_room(),
        report.coverage_by_floor(),
        report.methods(),
        report.models(),
    ]
    return document(f"Surefix certificate {export.bundle.certificate.id}", sections)


class _Report:
    """Writes the report. Each public method returns one section's HTML."""

    def __init__(self, export: Export, size: SurveySize, site: Site | None) -> None:
        self._export = export
        self._bundle = export.bundle
        self._size = size
        self._site = site
        self._frame = export.bundle.settings.frame
        self._has_floors = bool(export.bundle.settings.floors)
        self._held_out = held_out_errors(export)
        self._trained = training_errors(export)
        self._measured = SpotErrors(*map(np.concatenate, zip(self._trained, self._held_out.spots, strict=True)))
        self._surveyed = surveyed_places(export)
        self._rooms = rooms_around(site.rooms, self._surveyed, self._frame) if site else []
        self._by_room = room_figures(site, self._frame, self._held_out, self._trained, self._has_floors) if site else []
        self._proposed = next_spots(self._surveyed, self._measured, self._rooms, self._frame, self._has_floors)

    def summary(self) -> str:
        """State the promise, and name any room that no held-out spot has checked."""
        # These are the words that `export` prints, so the two cannot differ. The certificate's id and method mean
        # little to most readers, so they wait for the section on methods.
        lines = [line.strip() for line in self._bundle.certificate.in_words().splitlines()]
        promise = [line for line in lines if not line.startswith(("Certificate ", "Method:"))]
        opening = paragraph("Surefix gives each position with a circle. This report says how far to trust the circles.")
        unchecked = [figures.name for figures in self._by_room if not figures.held_out_spots]
        if not unchecked:
            return opening + callout("calm", promise)
        names = ", ".join(unchecked)
        caution = f"No held-out spot lies in these rooms, so nothing has checked the circles there: {names}."
        return opening + callout("calm", promise) + callout("caution", [caution])

    def maps(self) -> str:
        """Draw each floor, with the error at each held-out spot."""
        largest_error = float(np.quantile(self._held_out.spots.error, _COLOUR_QUANTILE))
        figures = []
        for floor in np.unique(self._measured.floor).tolist():
            png = error_map(self._floor_view(floor), self._frame, largest_error)
            figures.append(figure(png, "Map of the errors", f"Floor {floor:g}" if self._has_floors else ""))
        rooms = self._site.rooms if self._site else []
        problems = site_problems(rooms, self._surveyed, self._frame, has_floors=self._has_floors)
        explanation = (
            f"Of the {self._export.spots} spots, {len(self._held_out.spots.error)} were held out: the model never saw "
            "them, and they set the radius. They are the coloured dots. Grey dots trained the model, and numbers "
            "mark where to survey next."
        )
        cautions = [callout("caution", [problem]) for problem in problems]
        return section("map", "Errors at the held-out spots", paragraph(explanation), *cautions, side_by_side(figures))

    def _floor_view(self, floor: float) -> FloorView:
        """Collect the spots, rooms and plan that the report's map of one floor shows."""
        level = round(floor) if self._has_floors else None
        ranked = enumerate(self._proposed, start=1)
        view = FloorView(
            held_out=self._held_out.spots.on_floor(floor),
            trained=self._trained.on_floor(floor),
            proposed={rank: (place.x, place.y) for rank, place in ranked if place.floor == floor},
            rooms=[room for room in self._rooms if room.is_on(level)],
            plan=None,
            plan_image=b"",
        )
        if self._site:
            for plan, (_, image) in zip(self._site.plans, self._site.images, strict=True):
                if level is None or plan.floor in (None, level):
                    return view._replace(plan=plan, plan_image=image)
        return view

    def where_to_survey(self) -> str:
        """List the places where more spots would help most."""
        advice = paragraph(self._size.advice(self._export.spots))
        if not self._proposed:
            return section("next", "Where to survey next", advice, paragraph("The surveyed area has no gaps left."))
        explanation = paragraph(
            "Nobody has surveyed these places yet. They are the widest gaps where errors are large. Skip any that "
            "devices never go to, and add spots elsewhere too: the survey should stay spread as the devices will be."
        )
        rows = [
            (rank, self._place_in_words(place), f"{place.gap:.1f} m", f"{place.error:.1f} m")
            for rank, place in enumerate(self._proposed, start=1)
        ]
        header = ("", "x, y", "Nearest spot", "Error nearby")
        return section("next", "Where to survey next", advice, explanation, table(header, rows))

    def _place_in_words(self, place: NextSpot) -> str:
        """Return the place's coordinates, with its floor and its room if it has them."""
        decimals = 6 if self._frame.crs == "wgs84" else 1  # a tenth of a metre
        words = f"{place.x:.{decimals}f}, {place.y:.{decimals}f}"
        level = round(place.floor) if self._has_floors else None
        if level is not None:
            words += f" on floor {level}"
        if self._site:
            room, _ = self._site.rooms_at(place.x, place.y, level, 0.0, self._frame)
            if room:
                words += f" ({room})"
        return words

    def error_against_radius(self) -> str:
        """Plot how the held-out errors are spread, in metres and in radii."""
        error = self._held_out.error
        radius = self._held_out.radius
        weights = spot_weights(self._held_out.spot)
        certificate = self._bundle.certificate
        promised = certificate.coverage
        in_metres = error_curve(
            error, weights, "error (m)", certificate.single_radius or certificate.mean_radius, "mean radius", promised
        )
        in_radii = error_curve(error / radius, weights, "error over the scan's radius", 1.0, "circle's edge", promised)
        figures = [figure(in_metres, "Errors in metres"), figure(in_radii, "Errors as a share of the radius")]
        explanation = paragraph("Each curve shows what share of the held-out scans has no more than a given error.")
        return section("errors", "Error against radius", explanation, side_by_side(figures))

    def coverage_by_room(self) -> str:
        """Tabulate each room's spots, radius and coverage, if the site has rooms."""
        if not self._by_room:
            return ""
        rows = []
        for room in self._by_room:
            measured = (
                (f"{room.mean_radius:.2f} m", f"{room.coverage:.0%}") if room.held_out_spots else ("not known",) * 2
            )
            rows.append((room.name or "(in no room)", room.training_spots, room.held_out_spots, *measured))
        explanation = paragraph(
            "Coverage is the share of true positions that lie inside their circles. The promise is an average over "
            "the site, and a room with few spots gives only a rough figure. To test each room, run "
            "“surefix evaluate --site” on new labelled scans."
        )
        header = ("Room", "Training spots", "Held-out spots", "Mean radius", "Coverage")
        return section("rooms", "Coverage by room", explanation, table(header, rows))

    def coverage_by_floor(self) -> str:
        """Tabulate each floor's spots, error and coverage."""
        spots = self._held_out.spots
        rows = []
        for floor in np.unique(spots.floor).tolist():
            is_here = spots.floor == floor
            name = f"{floor:g}" if self._has_floors else "all"
            error = spots.error[is_here].mean()
            coverage = self._held_out.coverage[is_here].mean()
            rows.append((name, is_here.sum(), f"{error:.2f} m", f"{coverage:.0%}"))
        explanation = paragraph(
            "Coverage is the share of true positions that lie inside their circles. These spots set the radius, so "
            "this shows how coverage is spread and is no test of it. For a test, run “surefix evaluate” on new "
            "labelled scans. The promise is not made floor by floor."
        )
        header = ("Floor", "Held-out spots", "Mean error", "Coverage")
        return section("floors", "Coverage by floor", explanation, table(header, rows))

    def methods(self) -> str:
        """Tabulate the radius that each risk test would give on the same spots."""
        claim = self._bundle.certificate
        rows = [
            (
                f"{claim.method} (this bundle)",
                f"{claim.n_unlabeled:,}",
                f"{claim.single_radius or claim.mean_radius:.2f} m",
            )
        ]
        for method in METHODS:
            if method != claim.method or claim.n_unlabeled:
                rows.append((method, "0", self._radius_by(method)))
        explanation = paragraph(
            f"Certificate {claim.id} uses the method {claim.method} and the model {claim.model}. Its threshold, which "
            f"is scaled to give each scan's radius, is {claim.lambda_hat:.3f} m. Every method below uses the same "
            "spots. Do not export again to pick the smallest: that would void the promise."
        )
        header = ("Method", "Unlabelled scans", "Mean radius of a single scan")
        return section("methods", "The methods side by side", explanation, table(header, rows))

    def _radius_by(self, method: str) -> str:
        """Return as text the mean radius that this risk test would give, or why it gives none."""
        bundle = self._bundle
        claim = msgspec.structs.replace(bundle.certificate, method=method)
        method_threshold = threshold(bundle.calibration, claim, bundle.folds)
        if method_threshold is not None:
            return f"{mean_radius(bundle.calibration, method_threshold):.2f} m"
        needed = labels_needed(method, claim.alpha, claim.delta, bundle.folds)
        held_out_count = len(self._held_out.spots.error)
        if needed > held_out_count:
            return (
                f"none: it needs {needed} held-out spots, and {held_out_count} of the {self._export.spots} are held out"
            )
        return "none: some held-out spots lie too far from their estimates"

    def models(self) -> str:
        """Tabulate each position model's error in cross-validation."""
        rows = [(name, f"{error:.2f} m") for name, error in self._export.selection.comparison.items()]
        explanation = paragraph("Each was tried on the training spots, with every spot left out of training in turn.")
        return section("models", "The position models", explanation, table(("Model", "Mean error"), rows))
