"""One set-up in progress: the journal, the recording, and the files that follow from the two.

It is used by one thread at a time. An edit is on the disk before it is answered.
"""

import hashlib
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from surefix._base import InputError
from surefix._gateway.config import Config, load_config
from surefix._signals import receiver_key
from surefix_calibrator._setup.census import Census
from surefix_calibrator._setup.edits import Edit
from surefix_calibrator._setup.folder import (
    BUNDLE_FILE,
    CONFIG_FILE,
    READINGS_FILE,
    SITE_FILE,
    STATE_FOLDER,
    TABLE_FILES,
    Folder,
)
from surefix_calibrator._setup.images import checked_picture
from surefix_calibrator._setup.journal import Journal
from surefix_calibrator._setup.progress import Progress
from surefix_calibrator._setup.recording import Recording
from surefix_calibrator._setup.settings_files import config_toml, site_toml
from surefix_calibrator._setup.site_edits import SetPicture
from surefix_calibrator._setup.timing import FeedTiming
from surefix_calibrator._setup.walk_edits import Pause, WalkOn
from surefix_calibrator._survey import Row, averaging_seconds, labeled_csv

_MOST_UNDONE = 20  # edits
_KEYS_KEPT = 20  # a page sends one edit at a time, so this is for several pages
_REFRESH_SECONDS = 2.0  # between recounts
_TABLES_AFTER = 30.0  # seconds without a tap, after which even an unfinished walk is written out


class Undo(Edit, frozen=True, tag="undo"):
    """Take back the last edit. The session does that itself."""


class _Earlier(NamedTuple):
    journal: Journal
    edit: Edit  # that came after it


class Session:
    """Starts or resumes the set-up in `folder`. Raises InputError if its files cannot be used."""

    def __init__(self, folder: Folder, journal: Journal, config: Config, clock: Callable[[], float]) -> None:
        self.folder = folder
        self.clock = clock
        self.journal = journal
        self.census = Census()
        self.recording = Recording(folder / READINGS_FILE)
        self.doubt: str | None = None  # why the tag's readings are being dropped
        self._earlier: deque[_Earlier] = deque(maxlen=_MOST_UNDONE)
        self._progress: Progress | None = None
        self._counted_at = 0.0
        self._tables_are_stale = True
        if self.journal.marks:
            self.recording.want_around(self.journal.marks[-1].until)
        self._write_config(config)
        if not folder.is_hand_edited(SITE_FILE):
            folder.write_settings(SITE_FILE, site_toml(self.journal))

    @property
    def undoable(self) -> str | None:
        """The kind of edit that an undo would take back."""
        return str(self._earlier[-1].edit.__struct_config__.tag) if self._earlier else None

    @property
    def progress(self) -> Progress:
        """Counted again after an edit, while its readings are still coming, and if the feed's timing changes."""
        now = self.clock()
        old = self._progress
        if old and abs(now - self._counted_at) < _REFRESH_SECONDS:
            return old
        timing = self._timing()
        is_final = old and old.timing == timing and self._counted_at >= self._settled_at(timing) + _REFRESH_SECONDS
        self._counted_at = now
        self._progress = old if old and is_final else Progress(self.journal, self.recording.log, timing, now)
        return self._progress

    @property
    def survey_digest(self) -> str:
        """It changes whenever the survey or the check walk does."""
        taps = [(mark.kind, mark.floor, mark.at, mark.time, mark.is_joined) for mark in self.journal.marks]
        return hashlib.sha256(msgspec.json.encode([taps, self.journal.averaging])).hexdigest()[:16]

    def hear(self, heard: Sequence[tuple[Row, str]]) -> None:
        """Take rows from the broker, each with its feed, and do what has come due."""
        now = self.clock()
        tag = receiver_key(self.journal.tag or "")
        for row, feed in heard:
            self.census.add(row, feed)
        self.recording.add([row for row, _ in heard if receiver_key(row.device) == tag], now)
        new_feeds = self.census.feeds_of(tag) - set(self.journal.feeds)
        if new_feeds:
            self.adopt(replace(self.journal, feeds=(*self.journal.feeds, *sorted(new_feeds))))
        if self._tables_are_stale:
            quiet = now - self._settled_at(self.progress.timing)
            if quiet >= (_TABLES_AFTER if self.journal.is_walking else 0):
                self.write_tables()

    def edit(self, edit: Edit, arrival: float) -> None:
        """Make an edit that came at `arrival` by the clock. Raises SurefixError, and then nothing has changed."""
        old = self.journal
        if edit.key and edit.key in old.edit_keys:
            return
        time = arrival - edit.age
        self.recording.want_around(time)
        self.recording.add([], time)
        new = self._undone() if isinstance(edit, Undo) else edit.apply(self.progress, time)
        if new == old and not isinstance(edit, Undo):
            return
        if new.tag != old.tag:
            # Its feeds are found afresh, unless those of another tag are part of the survey.
            new = replace(new, feeds=old.feeds if old.marks else ())
        self.adopt(replace(new, edit_keys=(*old.edit_keys, edit.key)[-_KEYS_KEPT:]))
        if isinstance(edit, Undo):
            self._earlier.pop()
        elif not isinstance(edit, Pause | WalkOn):  # these are part of the tap before them
            self._earlier.append(_Earlier(old, edit))

    def upload_plan(self, floor: int, content: bytes) -> None:
        """Raises InputError unless it is a sound image."""
        picture = checked_picture(content)
        try:
            self.folder.write(picture.file, content)
            self.edit(SetPicture(floor, picture), self.clock())
        finally:
            journals = [self.journal, *(earlier.journal for earlier in self._earlier)]
            floors = [floor for journal in journals for floor in journal.floors]
            self.folder.remove_plans_but({floor.picture.file for floor in floors if floor.picture})

    def adopt(self, journal: Journal) -> None:
        """Save the journal, and bring the settings files into line with it."""
        old = self.journal
        self.folder.save(journal)
        self.journal = journal
        self._progress = None
        if (journal.marks, journal.averaging, journal.has_floors) != (old.marks, old.averaging, old.has_floors):
            self._tables_are_stale = True
        if site_toml(journal) != site_toml(old):
            self.folder.write_settings(SITE_FILE, site_toml(journal))
        if journal.feeds != old.feeds:
            config = load_config(self.folder / CONFIG_FILE)
            dropped = set(old.feeds) - set(journal.feeds)
            self._write_config(replace(config, feeds=tuple(feed for feed in config.feeds if feed not in dropped)))

    def write_tables(self) -> Progress:
        """Write the survey and the check walk as they stand now, and give the count of what was written."""
        self._progress = None
        progress = self.progress
        self._tables_are_stale = self.clock() < self._settled_at(progress.timing)
        for kind, name in TABLE_FILES.items():
            rows, labels = progress.labelled(kind)
            records = zip(map(self.recording.log.row, rows.tolist()), labels, strict=True)
            self.folder.write(name, labeled_csv(records) if labels else None)
        return progress

    def _undone(self) -> Journal:
        if not self._earlier:
            raise InputError("There is nothing to undo. Spots and legs can still be moved or deleted.")
        now = self.journal
        earlier = self._earlier[-1].journal
        return replace(
            earlier,
            is_walking=earlier.is_walking and now.is_walking,
            walking_asked=now.walking_asked,
            calibrated_on=now.calibrated_on,
            is_live=now.is_live,
            feeds=now.feeds,
        )

    def _timing(self) -> FeedTiming:
        journal = self.journal
        averaging = averaging_seconds(journal.feeds) if journal.averaging is None else journal.averaging
        return FeedTiming.of(self.recording.log, journal.tag or "", averaging)

    def _settled_at(self, timing: FeedTiming) -> float:
        """When the last reading that belongs to a tap will have come."""
        if not self.journal.marks:
            return 0.0
        last = self.journal.marks[-1]
        return last.until + (timing.averaging / 2 if last.kind == "walk" else 0.0)

    def _write_config(self, config: Config) -> None:
        """The settings that set-up knows nothing of are kept."""
        config = replace(
            config,
            bundle=str(self.folder / BUNDLE_FILE),
            site=str(self.folder / SITE_FILE),
            state=config.state or str(self.folder / STATE_FOLDER),
            feeds=tuple(dict.fromkeys([*config.feeds, *self.journal.feeds])),
        )
        path = self.folder / CONFIG_FILE
        text = config_toml(config, self.folder.path)
        if not path.exists() or text != config_toml(load_config(path), self.folder.path):
            self.folder.write_settings(CONFIG_FILE, text)
