"""Decides which `surefix export` the site is ready for."""

import hashlib
from typing import NamedTuple

import msgspec

from surefix_calibrator._setup.folder import BUNDLE_FILE, POOL_FILE, REPORT_FILE, SITE_FILE, TABLE_FILES
from surefix_calibrator._setup.journal import Kind
from surefix_calibrator._setup.progress import SIZE, Progress

_OUTPUT = ("-o", BUNDLE_FILE, "--site", SITE_FILE)


class ExportPlan(NamedTuple):
    """Holds an export's arguments, whether it can certify, and a digest that changes whenever its inputs do."""

    arguments: list[str]
    certifies: bool
    digest: str


def export_plan(progress: Progress) -> ExportPlan | None:
    """Return a certifying export if the site is ready for one, or else an uncertified one, or else None."""
    if kinds := _evidence(progress):
        surveys, check = kinds
        arguments = ["export", *(TABLE_FILES[kind] for kind in surveys)]
        if check:
            arguments += ["--calibration", TABLE_FILES[check]]
        used: set[Kind | None] = {*surveys, check, "stop" if progress.stops_are_done else None}
        arguments += [*_OUTPUT, "--report", REPORT_FILE]
        return ExportPlan(arguments, certifies=True, digest=_digest(progress, used))
    if not progress.has_placed_receivers:
        return None
    # The tag's readings tell export how often the feed reports.
    pool = ["--unlabeled", POOL_FILE] if progress.has_pool else []
    digest = _digest(progress, set()) + ("+pool" if pool else "")
    return ExportPlan(["export", *pool, *_OUTPUT], certifies=False, digest=digest)


def _evidence(progress: Progress) -> tuple[list[Kind], Kind | None] | None:
    """Return the kinds of tap to export as the survey, and the kind, if any, to pass as `--calibration`.

    Return None if there is not yet enough evidence to certify.
    """
    walk: Kind | None = "check" if progress.is_walked else None
    if not progress.survey_teaches:
        # Export holds out as many of the stops as it needs, and learns from the rest.
        return (["stop"], walk) if progress.has_placed_receivers and progress.stops_are_done else None
    survey_kinds: tuple[Kind, ...] = ("walk", "spot")
    surveys = [kind for kind in survey_kinds if progress.has_readings(kind)]
    # The survey trains, and the stops certify. A check walk's file holds the stops too.
    if progress.stops_are_done:
        return surveys, "check" if walk or progress.check.stops else "stop"
    # Otherwise the survey may certify by itself, unless a round of stops is under way.
    is_amid_round = progress.has_readings("stop")
    return (surveys, walk) if progress.spots.certifies(SIZE) and not is_amid_round else None


def _digest(progress: Progress, kinds: set[Kind | None]) -> str:
    """Return a digest of the taps of these kinds, and of the floor plan.

    The floor plan is included only if it has receivers. That keeps the digests valid that earlier releases stored.
    """
    journal = progress.journal
    taps = [
        (mark.kind, mark.floor, mark.at, mark.time, mark.is_joined) for mark in progress.marks if mark.kind in kinds
    ]
    inputs: list[object] = [taps, journal.averaging]
    if journal.receivers:
        inputs.append(
            [(floor.number, floor.receivers, [room.polygon for room in floor.rooms]) for floor in journal.floors]
        )
    return hashlib.sha256(msgspec.json.encode(inputs)).hexdigest()[:16]
