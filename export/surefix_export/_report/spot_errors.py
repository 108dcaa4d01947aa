"""The errors that the report shows, scan by scan and spot by spot."""

from typing import NamedTuple

import numpy as np

from surefix._base import Floats, Ints
from surefix._geometry import spot_means
from surefix._locate import Engine
from surefix_export._pipeline import Export


class SpotErrors(NamedTuple):
    """Holds each spot's position, floor and mean error."""

    position: Floats  # (spots, 2) in the survey's coordinates
    floor: Floats  # (spots,) 0 on a site without floors
    error: Floats  # (spots,) the mean, in metres

    def on_floor(self, floor: float) -> "SpotErrors":
        """Return the rows of one floor."""
        rows = self.floor == floor
        return SpotErrors(self.position[rows], self.floor[rows], self.error[rows])


class HeldOut(NamedTuple):
    """Holds the finished bundle's errors and radii on the scans that its model never saw."""

    error: Floats  # (scans,) metres
    radius: Floats  # (scans,) metres
    spot: Ints  # (scans,)
    spots: SpotErrors
    coverage: Floats  # (spots,) the share of each one's scans that lie inside their circles


def held_out_errors(export: Export) -> HeldOut:
    """Locate the held-out scans with the finished bundle, and return their errors."""
    bundle = export.bundle
    scans = export.held_out.scans
    spot = bundle.calibration.sample
    fixes = list(Engine(bundle).table_fixes(scans))
    estimate = np.array([(fix.x, fix.y) for fix in fixes], dtype=np.float64)
    radius = np.array([fix.radius for fix in fixes], dtype=np.float64)
    error = bundle.settings.frame.distance(estimate, scans.labels.position)
    spots = SpotErrors(
        position=spot_means(scans.labels.position, spot),
        floor=spot_means(np.nan_to_num(scans.labels.floor), spot).round(),
        error=spot_means(error, spot),
    )
    return HeldOut(error, radius, spot, spots, coverage=spot_means(error <= radius, spot))


def training_errors(export: Export) -> SpotErrors:
    """Return the training spots' errors in cross-validation, each from a model that had not seen the spot."""
    checked = export.selection.checked
    settings = export.bundle.settings
    return SpotErrors(
        position=settings.frame.from_ground(spot_means(checked.position, checked.spot)),
        floor=spot_means(_floor_numbers(export), checked.spot).round(),
        error=spot_means(export.selection.errors, checked.spot),
    )


def surveyed_places(export: Export) -> Floats:
    """Return (n, 3) x, y and floor of everywhere that the survey has been, each step of a walk included."""
    checked = export.selection.checked
    settings = export.bundle.settings
    labels = export.held_out.scans.labels
    trained = np.column_stack([settings.frame.from_ground(checked.position), _floor_numbers(export)])
    held_out = np.column_stack([labels.position, np.nan_to_num(labels.floor)])
    # The bundle's reference places are added, because only they include the spots that too few receivers heard.
    return np.unique(np.concatenate([trained, held_out, export.bundle.reference.places]), axis=0)


def _floor_numbers(export: Export) -> Ints:
    """Return the floor of each cross-validated scan. The scan holds only an index into the site's floors."""
    floors = np.array(export.bundle.settings.floors or (0,))
    return np.asarray(floors[export.selection.checked.floor])
