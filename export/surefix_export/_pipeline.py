"""Builds a certified bundle from labelled tables. Only the fold labellers and the test read the held-out labels."""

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
    certified_on_labels,
    estimator_for,
    fingerprints,
    threshold_grid,
)
from surefix._geometry import Crs, Site, spot_means
from surefix._radio import FittedReference
from surefix._signals import Cadence, pick_cadence
from surefix.risk import plan_folds
from surefix_calibrator._evidence import (
    Evidence,
    check_fresh,
    require_spots,
    spot_evidence,
    table_evidence,
    tracking,
    with_enough_walk,
    with_walk,
)
from surefix_calibrator._models import Selection, Training, can_train_networks, path_loss_alone, select_model
from surefix_calibrator._tables import SurveyScans, Table, readings_of
from surefix_calibrator._threads import one_thread
from surefix_calibrator._training import (
    Survey,
    answerable_part,
    as_training,
    check_site,
    empty_survey,
    join_survey,
    places_receivers,
    settings_for,
    settings_from_site,
    split_by_spot,
    train_labellers,
)
from surefix_export._from_site import no_calibration, with_offsets
from surefix_export._onnx import labeller_graph, model_body
from surefix_export._walked_survey import in_small_patches

log = logging.getLogger(__name__)

_PLACES_KEPT = 1500  # of the survey's spots, for the live map
_SPOTS_NAMED = 5
_NOISE_OF_LONG_MEANS = 0.8  # dB; the noise assumed for a slow feed's long averages if there are no training spots
# The radius of a model with no certificate, as a multiple of its typical error or of the belief's spread.
_GUESSED_RADIUS = 2.0


@dataclass(frozen=True)
class Recipe:
    """Holds the options of `surefix export`."""

    size: SurveySize = field(default_factory=SurveySize)
    model: str = "auto"
    adaptive: bool = True
    seed: int = 0
    window: float | None = None
    not_heard: tuple[float, ...] = ()
    crs: Crs = "local"  # of the site file, where there is no survey to tell it


@dataclass(frozen=True)
class Export:
    """Holds a new bundle, with what its report and the command's advice need."""

    bundle: Bundle
    selection: Selection
    held_out: SurveyScans  # the calibration spots' scans, row for row as in `bundle.calibration`
    spots: int
    size: SurveySize
    warnings: list[str]  # of mistakes in the site file


@dataclass(frozen=True)
class _Parts:
    """Holds the labelled scans, divided into those that train and those that certify."""

    settings: Settings
    taught: SurveyScans  # what the position model learns from
    # The labels that certify still devices, which may include a walk. None if the spots are too few.
    spots: Evidence | None
    walk: Evidence | None = None  # a check walk that has too few stops to certify still devices by itself
    whole: Survey | None = None  # the survey as it was cut into spots for training, if none of it is held out


@one_thread()
def build(
    tables: Sequence[Table],
    recipe: Recipe,
    calibration_table: Table | None = None,
    site: Site | None = None,
    pool: Table | None = None,
) -> Export:
    """Train on the survey `tables`, and certify. Raises InputError if the labels are too few or unusable.

    If `calibration_table` has enough spots, it alone certifies. Otherwise some of the survey's spots are held out.

    If the `site` gives the receivers' positions, too few spots, or no `tables` at all, are not an error: they give a
    bundle that is not certified. When spots are few, the receivers' offsets are learnt from the unlabelled `pool`.
    """
    recipe = _adapted(recipe, site, has_labels=bool(tables or calibration_table))
    labelled = [*tables, calibration_table] if calibration_table else list(tables)
    # These tables supply the feed's rate and the table habits. The unlabelled pool is used only if there are no
    # labelled tables.
    examples = labelled or ([pool] if pool else [])
    recordings = readings_of(tables) or readings_of(examples)
    cadence = pick_cadence(recordings, recipe.window)
    survey = join_survey(tables, cadence.window) if tables else empty_survey(site, recipe.crs, cadence.window)
    parts = _split(survey, cadence, recipe, calibration_table, site)
    warnings = _check_site(site, survey, parts, pool)

    # Train the position model. `seen` collects the fingerprints of the scans used, so that none is used again.
    training = as_training(parts.taught, parts.settings, site, recipe.size.knows_receivers)
    seen = [fingerprints(part.scans.rssi) for part in (parts.taught, parts.spots, parts.walk) if part]
    has_few_spots = parts.spots is None or training.spots < MIN_TRAINING_SPOTS
    if pool and has_few_spots:
        training, pool_fingerprints = with_offsets(training, pool, parts.settings, parts.spots is not None, recipe.seed)
        seen.append(pool_fingerprints)
    certifying = parts.spots.at_spots if parts.spots else parts.taught.take(np.empty(0, dtype=np.intp))
    message = "%d spots train and %d certify; %d receivers; single readings are gathered over %g s"
    log.info(message, training.spots, certifying.spots, len(parts.settings.receivers), cadence.window)
    selection = path_loss_alone(training, recipe.adaptive, recipe.seed) if has_few_spots else _select(training, recipe)

    # Wrap the model in a bundle. Then certify it, or record how many more spots that needs.
    settings = msgspec.structs.replace(
        parts.settings,
        window_guessed=not recordings and recipe.window is None,
        typical_error=round(max(selection.typical_error, 0.05), 3),  # at least 5 cm
        scores_floors=True,
        table_habits=examples[0].habits if examples else parts.settings.table_habits,
    )
    reference = _reference(parts.whole or survey, training, settings)
    bundle = _uncertified(selection, settings, reference, np.concatenate(seen), recipe)
    if parts.spots is None:
        spots_missing = max(recipe.size.fewest_spots - training.spots, 1)
        bundle = bundle.certified_by(msgspec.structs.replace(bundle.certificate, labels_needed=spots_missing))
    else:
        bundle = _certified(bundle, training, parts, recipe, calibration_table)
    return Export(bundle, selection, certifying, training.spots + certifying.spots, recipe.size, warnings)


def _adapted(recipe: Recipe, site: Site | None, has_labels: bool) -> Recipe:
    """Return the recipe, adjusted for whether the site file places the receivers and whether torch is installed."""
    if places_receivers(site) and recipe.model in ("auto", "pathloss"):
        recipe = replace(recipe, size=replace(recipe.size, knows_receivers=True))
    return recipe if can_train_networks() else _without_networks(recipe, has_labels)


def _check_site(site: Site | None, survey: Survey, parts: _Parts, pool: Table | None) -> list[str]:
    """Log and return the warnings about the site file's receivers."""
    if site is None or not site.receivers:
        return []
    # Check against the survey's scans, or against the certifying ones if the survey is empty.
    labeled = survey.labeled if survey.labeled.spots or not parts.spots else parts.spots.at_spots
    unlabeled = pool.scans(parts.settings.window, parts.settings.hold) if pool else None
    warnings = check_site(site, survey.frame, labeled, unlabeled)
    for warning in warnings:
        log.warning("%s", warning)
    return warnings


def _select(training: Training, recipe: Recipe) -> Selection:
    """Choose and train the position model, and log how the candidates did."""
    selection = select_model(training, recipe.model, recipe.adaptive, recipe.size.alpha, recipe.seed)
    compared = "; ".join(f"{name} {error:.2f} m" for name, error in selection.comparison.items())
    log.info("Mean error on training spots left out in turn: %s. Using %s", compared, selection.name)
    return selection


def _uncertified(
    selection: Selection, settings: Settings, reference: FittedReference, seen: Array, recipe: Recipe
) -> Bundle:
    """Return the model as a bundle that has read no held-out label, and so promises nothing."""
    size = recipe.size
    guess = round(_GUESSED_RADIUS * settings.typical_error, 3)
    claim = Certificate(
        method=size.method,
        alpha=size.alpha,
        delta=size.delta,
        lambda_hat=guess,
        lambda_still=_GUESSED_RADIUS,
        lambda_lag=_GUESSED_RADIUS,
        n_labeled=0,
        model=selection.name,
        radius="adaptive" if recipe.adaptive else "fixed",
        mean_radius=guess,
        device_margin=selection.device_margin,
        labels_needed=size.fewest_calibration_spots,
    )
    calibration = no_calibration(_grid(reference.radio_map.cells), seen)
    body = model_body(selection.positioner, settings)
    return Bundle(
        settings,
        claim,
        body,
        labellers=(),
        folds=size.folds,
        seed=recipe.seed,
        calibration=calibration,
        reference=reference,
    )


def _certified(bundle: Bundle, training: Training, parts: _Parts, recipe: Recipe, table: Table | None) -> Bundle:
    """Return the bundle with its fold labellers, its held-out labels, and a certificate from testing those labels."""
    assert parts.spots is not None
    size = recipe.size
    settings = bundle.settings
    held_out = parts.spots.at_spots
    # Train the fold labellers, and write each as an ONNX graph.
    folds = plan_folds(size.method, held_out.spots, size.folds)
    labellers = train_labellers(training, as_training(held_out, settings), folds, recipe.seed)
    graphs = tuple(labeller_graph(labeller, settings) for labeller in labellers)
    estimator = estimator_for(settings, bundle.body, bundle.reference)

    # Score the held-out labels, and test them.
    labels = parts.spots.held_out
    if parts.walk:
        labels = with_walk(labels, parts.walk, msgspec.structs.replace(settings, tracked="readings"))
    unscored = bundle.calibration
    calibration = Scorer(estimator, graphs).calibration(labels, size.method, size.folds, unscored.grid, unscored.seen)
    claim = bundle.certificate
    if table and not parts.walk:  # a calibration file represents the live devices, so no device margin is added
        claim = msgspec.structs.replace(claim, device_margin=1.0)
    bundle = replace(bundle, certificate=claim, labellers=graphs, calibration=calibration, held_out=labels)
    return certified_on_labels(bundle, estimator)


def _without_networks(recipe: Recipe, has_labels: bool) -> Recipe:
    """Return the recipe for an install with no torch. Raises InputError if it asks for a network by name."""
    size = recipe.size
    if size.method == "rcps-cppi":
        size = replace(size, method="rcps")
    has_labellers = bool(plan_folds(size.method, size.fewest_calibration_spots, size.folds))
    if recipe.model == "mlp" or has_labellers:
        choice = f"method {size.method}" if has_labellers else "model mlp"
        raise InputError(f"The {choice} needs torch, which is not installed. Install surefix[calibrate] for it.")
    if has_labels:  # without any, no network would be trained anyway
        log.info(
            "torch is not installed, so the neural networks are left out: the mlp model, and the fold MLPs of "
            "rcps-cppi. The method is %s, with the same guarantee. surefix[calibrate] adds them",
            size.method,
        )
    return replace(recipe, size=size)


def _split(survey: Survey, cadence: Cadence, recipe: Recipe, table: Table | None, site: Site | None) -> _Parts:
    """Decide which labels train and which certify. This comes before any training, so that a refusal is quick."""
    size = recipe.size
    # Case 1: the calibration table certifies alone, and the whole survey trains. A walk with few stops cannot.
    if table is not None:
        whole_survey = in_small_patches(survey)
        settings, training_scans = _training_part(survey, whole_survey.labeled, cadence, recipe, site)
        file_evidence = with_enough_walk(table_evidence(table, settings, recipe.seed), settings, size, table.path)
        check_fresh(
            file_evidence, fingerprints(training_scans.scans.rssi), training_scans.scans.labels.position, table.path
        )
        if not file_evidence.walked or file_evidence.spots >= size.fewest_calibration_spots:
            require_spots(file_evidence.spots, size, table.path)
            return _Parts(
                tracking(settings, file_evidence), taught=training_scans, spots=file_evidence, whole=whole_survey
            )
        log.info("%s has few stops, so some of the survey's spots are held out to certify still devices", table.path)

    # Case 2: the survey is too small to split, but the site file places the receivers. All trains; nothing certifies.
    if site and size.knows_receivers and survey.labeled.spots < size.fewest_spots:
        settings = _gathered(settings_from_site(site, survey, survey.labeled, recipe.not_heard), cadence)
        return _Parts(settings, taught=answerable_part(survey.labeled, settings), spots=None)

    # In the other cases, some of the survey's spots train, and the rest are held out.
    training_spots, held_out = split_by_spot(survey, size, recipe.seed)
    settings, training_scans = _training_part(survey, training_spots, cadence, recipe, site)
    survey_evidence = spot_evidence(held_out, settings, recipe.seed)
    try:
        require_spots(survey_evidence.spots, size, survey.name)
    except InputError as error:
        raise InputError(f"{error}{_unusable_spots(held_out, settings)}") from None

    # Case 3: there is no calibration table, so the held-out spots certify alone.
    if table is None:
        return _Parts(settings, taught=training_scans, spots=survey_evidence)

    # Case 4: the held-out spots certify still devices, and the table's walk certifies moving ones.
    walk = with_enough_walk(table_evidence(table, settings, recipe.seed).without("spot"), settings, size, table.path)
    return _Parts(tracking(settings, walk), taught=training_scans, spots=survey_evidence, walk=walk)


def _training_part(
    survey: Survey, part: SurveyScans, cadence: Cadence, recipe: Recipe, site: Site | None
) -> tuple[Settings, SurveyScans]:
    """Return the bundle's settings as derived from the training spots in `part`, and the answerable scans of `part`.

    Raises InputError if too few spots are usable, unless the receivers' positions are known.
    """
    if site and recipe.size.knows_receivers and part.spots < MIN_TRAINING_SPOTS:
        settings = _gathered(settings_from_site(site, survey, part, recipe.not_heard), cadence)
        return settings, answerable_part(part, settings)
    settings = _gathered(settings_for(survey, part, recipe.not_heard), cadence)
    training_scans = answerable_part(part, settings)
    if training_scans.spots < MIN_TRAINING_SPOTS and not recipe.size.knows_receivers:
        raise InputError(
            f"{survey.name}: {training_scans.spots} usable spots are too few to train on. Survey "
            f"{MIN_TRAINING_SPOTS - training_scans.spots} more, to have at least {MIN_TRAINING_SPOTS}."
            + _unusable_spots(part, settings)
        )
    return settings, training_scans


def _gathered(settings: Settings, cadence: Cadence) -> Settings:
    return msgspec.structs.replace(settings, hold=cadence.hold, lag=cadence.lag)


def _unusable_spots(part: SurveyScans, settings: Settings) -> str:
    """Return a sentence that names the spots at which no scan can be answered, or "" if there are none."""
    is_at_unusable_spot = ~np.isin(part.spot, answerable_part(part, settings).spot)
    first_rows = np.flatnonzero(is_at_unusable_spot)[np.unique(part.spot[is_at_unusable_spot], return_index=True)[1]]
    labels = part.scans.labels.take(first_rows[:_SPOTS_NAMED])
    names = [f"{name} at {x:g}, {y:g}".strip() for name, (x, y) in zip(labels.spot, labels.position, strict=True)]
    if not names:
        return ""
    more = f" and {len(first_rows) - len(names)} more" if len(first_rows) > len(names) else ""
    return f" Fewer than {settings.min_heard} receivers heard the spot(s) {'; '.join(names)}{more}."


def _reference(survey: Survey, training: Training, settings: Settings) -> FittedReference:
    """Return the radio map of the training spots, with the positions of all the spots."""
    labels = survey.labeled.scans.labels
    places = spot_means(np.column_stack([labels.position, labels.floor]), survey.labeled.spot)
    radio_map = training.radio_map
    if settings.is_slow_feed and not training.spots:
        # A slow feed's signals are long averages, which vary less than raw packets. If the tracker assumed the noise of
        # raw packets, it would take a walking device for a still one.
        radio_map = replace(radio_map, noise=_NOISE_OF_LONG_MEANS)
    return FittedReference(places[:: len(places) // _PLACES_KEPT + 1], radio_map)


def _grid(ground: Floats) -> Floats:
    """Return the thresholds to try, from a centimetre to well past the site. No held-out label affects them."""
    extent = float(np.linalg.norm(np.ptp(ground, axis=0)))
    return threshold_grid(0.01, 8 * max(extent, 10.0))
