"""Certifies a model on labels that were recorded after its survey: still spots, a check walk, or both."""

import logging
from dataclasses import replace
from itertools import cycle, islice

import msgspec
import numpy as np

from surefix._base import Array, Floats, InputError
from surefix._bundle import FORMAT_VERSION, Bundle, HeldOut, Settings
from surefix._certify import Scorer, SurveySize, certified_on_labels, estimator_for, fingerprints
from surefix._locate import Engine
from surefix._radio import FittedReference, SpotSignals, fit_radio_map
from surefix._signals import pick_cadence
from surefix.risk import plan_folds
from surefix_calibrator._evidence.evidence import Evidence, require_spots, table_evidence, with_enough_walk
from surefix_calibrator._tables import SurveyScans, Table, readings_of

log = logging.getLogger(__name__)

# These are shares of the scans. Where few receivers hear a device, a new scan often equals an old one by chance. So a
# scan counts as reused only if it was also taken at a surveyed place, unless nearly all of them are repeats.
_REUSED_SHARE = 0.5
_SUSPECT_SHARE = 0.1
_NEARLY_ALL = 0.95


def check_fresh(evidence: Evidence, seen: Array, places: Floats, source: object) -> None:
    """Raise InputError if most of these scans were already used to train or certify the model.

    `seen` holds the fingerprints of the scans that were used, and `places` the (places, 2) surveyed positions. A few
    repeats only cause a warning. They are never dropped, because choosing labels by their scans would bias the test.
    """
    scans = SurveyScans(evidence.scans, evidence.held_out.spot)
    if not len(scans.spot):
        return
    repeated = np.isin(fingerprints(evidence.scans.rssi), seen)
    reused = repeated & scans.revisits(places)
    if reused.mean() > _REUSED_SHARE or repeated.mean() > _NEARLY_ALL:
        raise InputError(
            f"{source}: {repeated.sum()} of its {len(repeated)} scans were already used to train or certify this "
            "model, so they would flatter it. Calibrate on newly recorded scans."
        )
    if reused.mean() > _SUSPECT_SHARE:
        log.warning("%s: %d scans seem to be the survey's own. If so, they flatter the radius", source, reused.sum())
    scans.warn_of_revisits(places, source)


def with_walk(old: HeldOut | None, walk: Evidence, settings: Settings) -> HeldOut:
    """Return the still spots of `old` joined with a new walk. This is for a walk with too few stops of its own."""
    walked = walk.without("spot").held_out
    if old is None:
        return walked
    spots = old.take(old.spot >= 0)
    if walk.scans.are_windows != (settings.tracked == "readings"):
        # The spots were recorded as whole scans and the walk as single readings, or the other way round. The tracker
        # now follows the walk's kind, so the spots' scans lose their tracks and are tested one by one.
        spots = replace(spots, track=np.full(len(spots), -1))
    return spots.joined(walked)


def tracking(settings: Settings, evidence: Evidence) -> Settings:
    """Return the settings with `tracked` set to what the evidence was made of: whole scans or single readings."""
    is_of_scans = evidence.walked and not evidence.scans.are_windows
    return msgspec.structs.replace(settings, tracked="scans" if is_of_scans else "readings")


def with_labels(bundle: Bundle, table: Table) -> Bundle:
    """Return the same model, certified on a labelled table. Raises InputError if that has too little evidence.

    Enough spots replace all the old labels. A walk with fewer stops replaces only the old walk.
    """
    old = bundle.certificate
    size = SurveySize(old.method, old.alpha, old.delta, bundle.folds)
    settings = _for_readings(bundle.settings, table)
    evidence = table_evidence(table, settings, bundle.seed)
    check_fresh(evidence, bundle.calibration.seen, bundle.reference.places[:, :2], table.path)
    seen = np.union1d(bundle.calibration.seen, fingerprints(evidence.scans.rssi))
    claim = msgspec.structs.replace(old, ignored=(), format_version=FORMAT_VERSION)
    bundle = replace(bundle, settings=tracking(settings, evidence), certificate=claim, graph_certificate=None)
    estimator = Engine(bundle).estimator(())
    evidence = with_enough_walk(evidence, bundle.settings, size, table.path)

    # A walk with too few stops: keep the old spots, and replace only the walk.
    if evidence.walked and evidence.spots < size.fewest_calibration_spots:
        held_out = with_walk(bundle.held_out, evidence, settings)
        bundle = replace(bundle, held_out=held_out, calibration=replace(bundle.calibration, seen=seen))
        return certified_on_labels(bundle, estimator)

    # Enough spots: replace all the old labels.
    require_spots(evidence.spots, size, table.path)
    # More spots can mean more folds than there are labellers. No labeller was trained on these spots, so one labeller
    # may serve several folds.
    folds = plan_folds(old.method, evidence.spots, bundle.folds)
    labellers = tuple(islice(cycle(bundle.labellers), len(folds)))
    scorer = Scorer(estimator_for(bundle.settings, bundle.body, bundle.reference), labellers)
    calibration = scorer.calibration(evidence.held_out, old.method, bundle.folds, bundle.calibration.grid, seen)
    # Fresh labels are taken to come from devices like the live ones, so the margin for other devices is dropped.
    claim = msgspec.structs.replace(claim, device_margin=1.0)
    bundle = replace(
        bundle, certificate=claim, labellers=labellers, calibration=calibration, held_out=evidence.held_out
    )
    return certified_on_labels(bundle, estimator)


def mapped_from_labels(bundle: Bundle) -> Bundle:
    """Return the bundle with its radio map fitted again to its held-out spots, for a site that has changed.

    The drift check then compares live scans with the changed site, and raises no alarm. But the new map was trained on
    the held-out spots, so those spots can no longer certify anything that uses the map. The tracker's thresholds are
    therefore removed, and only the threshold of the ONNX graph stays. The bundle also can no longer be certified again
    without a faulty receiver.
    """
    assert bundle.held_out is not None
    spots = bundle.held_out.take(bundle.held_out.spot >= 0)
    signals = SpotSignals.of(spots.rssi(len(bundle.settings.receivers)), spots.truth, spots.floor.clip(0), spots.spot)
    old = bundle.certificate
    certificate = msgspec.structs.replace(
        old,
        mean_radius=old.single_radius or old.mean_radius,
        single_radius=None,
        lambda_still=None,
        lambda_moving=None,
        lambda_lag=None,
        n_stretches=0,
        moving_radius=None,
    )
    reference = FittedReference(bundle.reference.places, fit_radio_map(signals))
    return replace(bundle, reference=reference, held_out=None).certified_by(certificate)


def _for_readings(settings: Settings, table: Table) -> Settings:
    """Return the settings with the feed's timing taken from the table, if the survey had only whole scans."""
    if not settings.window_guessed or table.holds_scans:
        return settings
    cadence = pick_cadence(readings_of([table]), settings.window)
    return msgspec.structs.replace(settings, window_guessed=False, hold=cadence.hold, lag=cadence.lag)
