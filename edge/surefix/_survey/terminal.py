"""`surefix survey`: asks for a spot, counts down while it records there, and asks again."""

import logging
import math
import re
import sys
import time
from collections import Counter
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from surefix._base import InputError
from surefix._certify import SurveySize
from surefix._feeds import FeedConfig
from surefix._signals import is_valid_id, receiver_key
from surefix._survey.listener import Listener
from surefix._survey.survey_file import Row, Spot, SurveyFile
from surefix._tables import read_number, read_places

log = logging.getLogger(__name__)

_SECONDS_PER_SPOT = 30.0
_ESPRESENSE_MEAN = 15.0  # its RSSI is a mean over this long, so at first it still tells of the last spot
_LOOK_AROUND = 6.0
_SLOWEST_TAG = 10.0  # a shorter recording that has heard nothing goes on until it does, up to this long
_HELP = "Type X Y, X Y FLOOR, either after a name, or a listed name. Also: redo [SPOT], list, quit."


@dataclass(frozen=True)
class SurveyOptions:
    """What `surefix survey` was asked to do. Each field is the flag of that name."""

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
    if options.unlabeled and (options.at or options.spot or options.spots or options.redo):
        raise InputError("--unlabeled records no positions. Leave out --at, --spot, --spots and --redo.")
    session = _Session(config, options)
    try:
        if options.unlabeled:
            session.record(None, options.seconds or math.inf)
        elif options.at or options.spot:
            if session.device is None:
                raise InputError("Recording without prompts needs the tag's name. Pass --device.")
            session.visit(session.spot_for(options.spot, options.at.split(",") if options.at else None), options.redo)
        else:
            session.converse()
    except (KeyboardInterrupt, EOFError):
        print(file=sys.stderr)
    print(
        f"{session.file.path}: {session.file.rows:,} readings. {'' if options.unlabeled else session.advice()}".strip()
    )


def _ask(question: str) -> str:
    print(question, end=" ", file=sys.stderr, flush=True)
    return input().strip()


class _Countdown:
    """One line that rewrites itself on a terminal, and elsewhere a log line for each change."""

    def __init__(self) -> None:
        self._start, self._line = time.monotonic(), ""

    def show(self, left: float, news: str) -> None:
        clock = f"{left:3.0f} s left" if math.isfinite(left) else f"{time.monotonic() - self._start:.0f} s"
        line = f"{clock}: {news}"
        if sys.stderr.isatty():
            print(f"\r{line[:78]}\033[K", end="", file=sys.stderr, flush=True)
        elif line != self._line:
            log.info("%s", line)
        self._line = line

    def close(self) -> None:
        if sys.stderr.isatty():
            print(file=sys.stderr)


class _Session:
    def __init__(self, config: FeedConfig, options: SurveyOptions) -> None:
        # With a worker's config, the recorder must not take that worker's share of the scans.
        config = replace(config, share=None, shard=None)
        self._listener = Listener(config)
        self.file = SurveyFile(options.output, labeled=not options.unlabeled)
        self.device = self._listener.intake.configured_name(options.device) if options.device else None
        self._seconds = options.seconds or _SECONDS_PER_SPOT
        averaged = "espresense" in config.feeds and not options.unlabeled
        self._settle = _ESPRESENSE_MEAN * averaged if options.settle is None else options.settle
        self._planned = _read_plan(options.spots) if options.spots else []

    def advice(self) -> str:
        return SurveySize().advice(self.file.independent_spots())

    def converse(self) -> None:
        while self.device is None:
            self._choose_device()
        log.info("%s\n%s", self.advice(), _HELP)
        while True:
            places, names = {s.place for s in self.file.spots}, {s.name.casefold() for s in self.file.spots}
            waiting = [s for s in self._planned if s.place not in places and s.name.casefold() not in names]
            answer = _ask(f"Next spot (Enter for {_described(waiting[0])}):" if waiting else "Next spot:")
            if answer in ("q", "quit"):
                return
            try:
                self._obey(answer, waiting)
            except InputError as error:
                log.warning("%s", error)

    def _obey(self, answer: str, waiting: list[Spot]) -> None:
        # A comma between digits is a decimal comma only where spaces already separate the numbers.
        words = re.split(r",?\s+" if re.search(r"\d,?\s+[-−]?\d", answer) else r"[\s,]+", answer) if answer else []
        if answer == "list":
            for spot in (*self.file.spots, *waiting):
                log.info("  %s%s", _described(spot), "" if spot in waiting else ": done")
        elif words[:1] == ["redo"]:
            if not self.file.spots:
                raise InputError("Nothing has been recorded yet.")
            self.visit(self._typed(words[1:]) if words[1:] else self.file.spots[-1], redo=True)
        elif words or waiting:
            self.visit(self._typed(words) if words else waiting[0], redo=False)

    def _typed(self, words: list[str]) -> Spot:
        count = 0
        while count < min(3, len(words)) and re.fullmatch(r"[-−]?\d[\d.,]*", words[-1 - count]):
            count += 1
        count = count if count > 1 else 0
        return self.spot_for(" ".join(words[: len(words) - count]), words[len(words) - count :])

    def spot_for(self, name: str | None, numbers: list[str] | None) -> Spot:
        known = [*self.file.spots, *self._planned]
        if not numbers:
            spot = next((spot for spot in known if spot.name.casefold() == (name or "").casefold()), None)
            if spot is None:
                raise InputError(f"There is no spot called {name!r}. Give its position: X, Y and any FLOOR.")
            return spot
        x, y, floor = _position(numbers)
        if name and not is_valid_id(name):
            raise InputError("A spot's name has at most 128 characters, and no control characters.")
        taken = {spot.name for spot in known}
        fresh = next(label for number in range(1, len(taken) + 2) if (label := f"spot-{number}") not in taken)
        return Spot(x, y, floor, name or next((spot.name for spot in known if spot.place == (x, y, floor)), fresh))

    def _choose_device(self) -> None:
        log.info("Listening for %g s to see which devices are heard", _LOOK_AROUND)
        with self._listener.connected():
            counts = Counter(row.device for rows, _ in self._listener.listen(_LOOK_AROUND) for row in rows)
        for name, count in counts.most_common(15):
            log.info("  %s: %d readings", name, count)
        if answer := _ask("Which tag do you carry?"):
            self.device = self._listener.intake.configured_name(answer)

    def visit(self, spot: Spot, redo: bool) -> None:
        for old in self.file.spots:
            if (old.floor is None) != (spot.floor is None):
                raise InputError(f"Give every spot a floor, or none: {_described(old)} is already recorded.")
            if old.name.casefold() == spot.name.casefold() and old.place != spot.place and not redo:
                raise InputError(f"{_described(old)} is already recorded. Choose another name, or redo it.")
        before = self.file.rows
        self.record(spot, self._seconds)
        if self.file.rows == before:
            raise InputError(
                f"Nothing was heard from {self.device!r}, so nothing was saved. Check its name and --feed."
            )
        if redo:
            self.file.forget(spot, before)
        log.info("Saved %s. %s", _described(spot), self.advice())

    def record(self, spot: Spot | None, seconds: float) -> None:
        heard: Counter[str] = Counter()
        listen = self._listener.listen

        def save(rows: list[Row], left: float) -> None:
            wanted = self._wanted(rows)
            self.file.append(wanted, spot)
            heard.update(row.receiver for row in wanted)
            names = ", ".join(sorted(heard)[:6]) + ", ..." * (len(heard) > 6)
            countdown.show(left, f"{len(heard)} receivers heard {names}")

        with self._listener.connected(), closing(_Countdown()) as countdown:
            for _, left in listen(self._settle):
                countdown.show(left + seconds, "stand still")
            for batch in listen(seconds):
                save(*batch)
            for batch in listen(0 if heard else _SLOWEST_TAG - seconds):
                save(*batch)
                if heard:
                    break

    def _wanted(self, rows: list[Row]) -> list[Row]:
        """The tag's rows. One file holds either whole scans or single readings, whichever came first."""
        if self.device is not None:
            rows = [row for row in rows if receiver_key(row.device) == receiver_key(self.device)]
        if rows and self.file.holds_scans is None:
            self.file.holds_scans = bool(rows[0].scan)
        kept = [row for row in rows if bool(row.scan) == self.file.holds_scans]
        if len(kept) < len(rows):
            log.warning(
                "%d readings not saved: whole scans and single readings need a file each", len(rows) - len(kept)
            )
        return kept


def _read_plan(path: Path) -> list[Spot]:
    places, by_name = read_places(path), dict[str, Spot]()
    rows = zip(places.position.tolist(), places.floor, places.spot, strict=True)
    for number, ((x, y), floor, name) in enumerate(rows, start=1):
        spot = Spot(x, y, None if math.isnan(floor) else int(floor), name or f"p{number}")
        if by_name.setdefault(spot.name.casefold(), spot).place != spot.place:
            raise InputError(f"{path}: has two spots called {spot.name!r}. Give each its own name.")
    return list(by_name.values())


def _position(numbers: list[str]) -> tuple[float, float, int | None]:
    try:
        x, y, *floors = (read_number(number, False) for number in numbers)
        if len(floors) > 1 or not all(map(float.is_integer, floors)) or math.isnan(x + y):
            raise ValueError
    except ValueError:
        raise InputError(
            f"{','.join(numbers)!r} is not a position. Give X and Y in metres, then any floor number."
        ) from None
    return x, y, int(floors[0]) if floors else None


def _described(spot: Spot) -> str:
    return f"{spot.name} at {spot.x:g}, {spot.y:g}" + ("" if spot.floor is None else f", floor {spot.floor}")
