"""`surefix survey`: asks for a spot, counts down while it records there, and asks again."""

import logging
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from surefix._base import InputError
from surefix._certify import SurveySize
from surefix._feeds import FeedConfig
from surefix._signals import is_signal, receiver_key
from surefix_calibrator._survey.listener import Listener, averaging_seconds
from surefix_calibrator._survey.readiness import count_spots
from surefix_calibrator._survey.reading_log import ReadingLog
from surefix_calibrator._survey.recorder import Recorder
from surefix_calibrator._survey.survey_file import Spot, SurveyFile
from surefix_calibrator._survey.typed_spots import Typed, read_place, read_planned, read_typed, spot_for

log = logging.getLogger(__name__)

_SECONDS_PER_SPOT = 30.0  # six reports from the slowest feed
_LISTEN_SECONDS = 6.0  # seconds, in which even that feed reports every device
_DEVICES_LISTED = 15
_MOST_UNDONE = 20  # steps; one that removed rows holds a copy of the file
_HELP = (
    "Type X Y, X Y FLOOR, either after a name, or a listed name. "
    "Also: undo, redo [SPOT], redo X Y (to correct the last spot), delete SPOT, list, quit."
)


@dataclass(frozen=True)
class SurveyOptions:
    """Holds the flags of `surefix survey`. Each field is the flag of that name."""

    output: Path
    device: str | None = None
    at: str | None = None
    spot: str | None = None
    spots: Path | None = None
    redo: bool = False
    seconds: float | None = None
    settle: float | None = None
    unlabeled: bool = False


def run_survey(config: FeedConfig, options: SurveyOptions) -> None:
    """Record until done or interrupted, and print how the survey stands. Raises SurefixError."""
    if options.unlabeled and (options.at or options.spot or options.spots or options.redo):
        raise InputError("--unlabeled records no positions. Leave out --at, --spot, --spots and --redo.")
    session = _Session(config, options)
    try:
        if options.unlabeled:
            session.record_unlabeled()
        elif options.at or options.spot:
            session.visit_without_prompts()
        else:
            session.run_prompts()
    except (KeyboardInterrupt, EOFError):
        print(file=sys.stderr)
    summary = f"{session.file.path}: {session.file.rows:,} readings."
    print(summary if options.unlabeled else f"{summary} {session.advice()}")


class _Session:
    """Runs one sitting of `surefix survey`, and keeps the steps that `undo` can take back."""

    def __init__(self, config: FeedConfig, options: SurveyOptions) -> None:
        if options.device:
            # Allowing only this device makes the listener report the tag under the id that the user gave, even if the
            # tag has several ids.
            config = replace(config, allow=(options.device,))
        listener = Listener(config)
        self._doubts = listener.doubts
        self.file = SurveyFile(options.output, labeled=not options.unlabeled)
        self._options = options
        self._recorder = Recorder(listener, self.file)
        self._public_name = listener.intake.configured_name
        self._device = self._public_name(options.device) if options.device else None
        self._settle = averaging_seconds(config.feeds) if options.settle is None else options.settle
        self._planned = read_planned(options.spots) if options.spots else []
        self._undo_steps: list[tuple[str, Callable[[], None]]] = []  # what was done, and what takes it back

    def advice(self) -> str:
        """Return how far the file is from certifiable."""
        # A cell that was emptied by hand reads as NaN.
        records = [(row, spot) for row, spot in self.file.records() if is_signal(row.rssi) and not math.isnan(row.time)]
        readings = ReadingLog(row for row, _ in records)
        spots = [spot for _, spot in records if spot]
        tables = [readings.table(np.arange(len(spots)), spots)] if spots else []
        return count_spots(tables).advice(SurveySize())

    def record_unlabeled(self) -> None:
        """Record readings with no position, for the given seconds or until interrupted."""
        self._recorder.record(self._device, None, self._options.settle or 0, self._options.seconds or math.inf)

    def visit_without_prompts(self) -> None:
        """Record the one spot that the flags name."""
        options = self._options
        if self._device is None:
            raise InputError("Recording without prompts needs the tag's name. Pass --device.")
        place = read_place(options.at.split(",")) if options.at else None
        spot = spot_for(Typed(options.spot or "", place), self._known)
        self._visit(spot, self._recorded_as(spot) if options.redo else [])

    def run_prompts(self) -> None:
        """Ask for spots and commands until the user quits."""
        while self._device is None:
            self._choose_device()
        log.info("%s\n%s", self.advice(), _HELP)
        while True:
            waiting = [spot for spot in self._planned if not self._recorded_as(spot)]
            answer = _ask(f"Next spot (Enter for {waiting[0]}):" if waiting else "Next spot:")
            if answer.lower() in ("q", "quit"):
                return
            try:
                self._run_command(answer, waiting)
            except InputError as error:
                log.warning("%s", error)

    @property
    def _known(self) -> list[Spot]:
        return [*self.file.spots, *self._planned]

    def _recorded_as(self, spot: Spot) -> list[Spot]:
        """Return the recorded spots that have its place or its name."""
        return [old for old in self.file.spots if old.place == spot.place or old.is_called(spot.name)]

    def _choose_device(self) -> None:
        """List the devices that are heard most, and ask which one the user carries."""
        log.info("Listening for %g s to see which devices are heard", _LISTEN_SECONDS)
        for name, count in self._recorder.count_devices(_LISTEN_SECONDS).most_common(_DEVICES_LISTED):
            log.info("  %s: %d readings", name, count)
        if answer := _ask("Which tag do you carry?"):
            self._device = self._public_name(answer)

    def _run_command(self, answer: str, waiting: Sequence[Spot]) -> None:
        """Carry out one typed line. An empty line records the next planned spot."""
        command, _, rest = answer.partition(" ")
        if answer.lower() == "list":
            self._list(waiting)
        elif answer.lower() == "undo":
            self._undo()
        elif command.lower() == "redo":
            self._redo(rest.strip())
        elif command.lower() == "delete":
            self._delete(rest.strip())
        elif answer:
            self._visit(spot_for(read_typed(answer, self._known), self._known))
        elif waiting:
            self._visit(waiting[0])

    def _list(self, waiting: Sequence[Spot]) -> None:
        """Show the spots that are recorded, and then the planned ones that are `waiting`."""
        for spot in self.file.spots:
            log.info("  %s: done", spot)
        for spot in waiting:
            log.info("  %s", spot)

    def _last_visit(self) -> tuple[Spot, int]:
        """Return the spot that was recorded last, and the row at which that recording starts."""
        last = None
        first_row = 0
        for number, (_, spot) in enumerate(self.file.records()):
            if spot != last:
                last = spot
                first_row = number
        if last is None:
            raise InputError("Nothing has been recorded yet.")
        return last, first_row

    def _redo(self, text: str) -> None:
        """Record a spot again, in place of its old readings. With no `text`, that is the last spot.

        If `text` names a place that has no recording, it is taken as a correction, and replaces the last spot.
        """
        last, _ = self._last_visit()
        typed = read_typed(text, self._known) if text else Typed(last.name, last.place)
        spot = spot_for(typed, self._known)
        replaced = self._recorded_as(spot)
        if not replaced:
            replaced = [last]
            spot = spot._replace(name=spot.name if typed.name else last.name)
        self._visit(spot, replaced)

    def _delete(self, text: str) -> None:
        """Remove the recorded spot with this name or position."""
        if not text:
            raise InputError("Say which spot to delete, by its name or position. `undo` takes back the last one.")
        spot = spot_for(read_typed(text, self._known), self._known)
        unwanted = self._recorded_as(spot)
        if not unwanted:
            raise InputError(f"Nothing is recorded for {text!r}. `list` shows the spots.")
        self._push_undo(f"deleting {unwanted[0]}", partial(self.file.restore, self.file.content()))
        self.file.remove(lambda _, old: old in unwanted)
        log.info("Deleted %s. %s", unwanted[0], self.advice())

    def _undo(self) -> None:
        """Take back the last step. If this sitting has none, remove the last spot that is recorded in the file."""
        if not self._undo_steps:
            last, first_row = self._last_visit()
            self._push_undo(str(last), partial(self._remove_from, first_row))
        what, take_back = self._undo_steps.pop()
        take_back()
        log.info("Took back %s. %s", what, self.advice())

    def _push_undo(self, what: str, take_back: Callable[[], None]) -> None:
        self._undo_steps.append((what, take_back))
        del self._undo_steps[:-_MOST_UNDONE]

    def _remove_from(self, first_row: int) -> None:
        self.file.remove(lambda number, _: number >= first_row)

    def _visit(self, spot: Spot, replaced: Sequence[Spot] = ()) -> None:
        """Record at the spot, and only then remove what it replaces."""
        _check_fits(spot, [old for old in self.file.spots if old not in replaced])
        rows_before = self.file.rows
        content_before = self.file.content() if replaced else b""
        log.info("Recording %s%s", spot, "".join(f", in place of {old}" for old in replaced))
        if not self._recorder.record(self._device, spot, self._settle, self._options.seconds or _SECONDS_PER_SPOT):
            if doubt := self._doubts.get(receiver_key(self._device or "")):
                raise InputError(f"Nothing was saved from {self._device!r}: {doubt}.")
            raise InputError(
                f"Nothing was heard from {self._device!r}, so nothing was saved. Check its name and --feed."
            )
        if replaced:
            self.file.remove(lambda number, old: number < rows_before and old in replaced)
            self._push_undo(f"redoing {replaced[0]}", partial(self.file.restore, content_before))
        else:
            self._push_undo(str(spot), partial(self._remove_from, rows_before))
        log.info("Saved %s. %s", spot, self.advice())


def _check_fits(spot: Spot, others: Sequence[Spot]) -> None:
    """Raise InputError if the spot reuses another place's name, or if only some of the spots would have a floor."""
    for other in others:
        if (other.floor is None) != (spot.floor is None):
            raise InputError(f"Give every spot a floor, or none: {other} is already recorded.")
        if other.is_called(spot.name) and other.place != spot.place:
            raise InputError(f"{other} is already recorded. Choose another name, or redo it.")


def _ask(question: str) -> str:
    print(question, end=" ", file=sys.stderr, flush=True)
    return input().strip()
