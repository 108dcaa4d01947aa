"""From labelled tables to a certified bundle. Calibration spots reach the fold MLPs and the test, nothing else."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import msgspec
import numpy as np

from surefix._base import Array, Floats, InputError
from surefix._bundle import Bundle, Certificate, Settings
from surefix._certify import (
    MIN_TRAINING_SPOTS,
    Scorer,
    SurveySize,
    betting_order,
    certify_labels,
    fingerprints,
    require_spots,
    threshold_grid,
    unseen,
)
from surefix._drift import Reference
from surefix._tables import SurveyScans, Table
from surefix.risk import plan_folds
from surefix_calibrator._models import Selection, select_model
from surefix_calibrator._training import (
    Survey,
    answerable_part,
    as_training,
    join_survey,
    settings_for,
    split_by_spot,
    train_labellers,
)
from surefix_export._onnx import labeller_graph, model_body

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recipe:
    size: SurveySize = field(default_factory=SurveySize)
    model: str = "auto"
    adaptive: bool = True
    seed: int = 0
    window: float | None = None
    not_heard: tuple[float, ...] = ()


@dataclass(frozen=True)
class Export:
    bundle: Bundle
    selection: Selection
    held_out: SurveyScans  # the calibration scans, row for row as in the bundle
    spots: int


def build(tables: Sequence[Table], recipe: Recipe, calibration_table: Table | None = None) -> Export:
    size, seed = recipe.size, recipe.seed
    survey = join_survey(tables, recipe.window)
    settings, taught, held_out, seen = _parts(survey, recipe, calibration_table)
    whole_scans = all(table.holds_scans for table in ([calibration_table] if calibration_table else tables))
    settings = msgspec.structs.replace(settings, window_guessed=whole_scans and recipe.window is None)
    log.info(
        "%d spots train and %d certify; %d receivers; single readings are gathered over %g s",
        *(taught.spots, held_out.spots, len(settings.receivers), settings.window),
    )
    rows, sample = betting_order(held_out.spot, seed)
    held_out, training = held_out.take(rows), as_training(taught, settings)

    selection = select_model(training, recipe.model, recipe.adaptive, size.alpha, seed)
    compared = "; ".join(f"{name} {error:.2f} m" for name, error in selection.comparison.items())
    log.info("Mean error on training spots left out in turn: %s. Using %s", compared, selection.name)
    folds = plan_folds(size.method, held_out.spots, size.folds)
    labellers = train_labellers(training, replace(as_training(held_out, settings), spot=sample), folds, seed)

    body = model_body(selection.positioner, settings)
    graphs = tuple(labeller_graph(labeller, settings) for labeller in labellers)
    calibration = Scorer(settings, body, graphs).calibration(
        held_out.scans.rssi,
        held_out.scans.labels.position,
        sample,
        size.method,
        size.folds,
        _grid(training.position),
        seen,
    )
    claim = Certificate(
        method=size.method,
        alpha=size.alpha,
        delta=size.delta,
        lambda_hat=0.0,
        n_labeled=0,
        model=selection.name,
        radius="adaptive" if recipe.adaptive else "fixed",
        mean_radius=0.0,
        # A calibration file stands for the live devices by itself.
        device_margin=1.0 if calibration_table else selection.device_margin,
    )
    reference = Reference.of(survey.labeled.scans, survey.labeled.spot)
    bundle = Bundle(settings, claim, body, graphs, size.folds, seed, calibration, reference)
    certified = bundle.certified_by(certify_labels(calibration, claim, size.folds))
    return Export(certified, selection, held_out, taught.spots + held_out.spots)


def _parts(survey: Survey, recipe: Recipe, table: Table | None) -> tuple[Settings, SurveyScans, SurveyScans, Array]:
    """The settings, the answerable training and calibration scans, and the fingerprints of both."""
    size = recipe.size
    if table is None:
        taught, held_out = split_by_spot(survey, size, recipe.seed)
    else:
        taught, held_out = survey.labeled, SurveyScans.of([table], survey.window, survey.frame)
    settings = settings_for(survey, taught, recipe.not_heard)
    taught, held_out = answerable_part(taught, settings), answerable_part(held_out, settings)
    if taught.spots < MIN_TRAINING_SPOTS:
        raise InputError(
            f"{survey.name}: {taught.spots} usable spots are too few to train on. "
            f"Survey {MIN_TRAINING_SPOTS - taught.spots} more, to have at least {MIN_TRAINING_SPOTS}."
        )
    seen = fingerprints(taught.scans.rssi)
    if table is not None:
        held_out = held_out.take(unseen(held_out.scans.rssi, seen, table.path))
        held_out.warn_of_revisits(taught.scans.labels.position, table.path)
    require_spots(held_out.spots, size.method, size.alpha, size.delta, size.folds, table.path if table else survey.name)
    return settings, taught, held_out, np.concatenate([seen, fingerprints(held_out.scans.rssi)])


def _grid(ground: Floats) -> Floats:
    """From a centimetre to well past the whole site, fixed before any calibration label is read."""
    return threshold_grid(0.01, 8 * max(float(np.linalg.norm(np.ptp(ground, axis=0))), 10.0))
