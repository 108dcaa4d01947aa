"""Holds the journal and the recording, and keeps the files that are made from them up to date.

A session is used by one thread at a time. An edit is on the disk before it is answered.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from time import monotonic
from typing import NamedTuple

from msgspec.structs import replace

from surefix._base import InputError
from surefix._gateway.config import Config, load_config
from surefix._signals import receiver_key
from surefix_calibrator._setup.census import Census
from surefix_calibrator._setup.config_edits import ConfigEdit, NameDevice, noted, with_page_settings
from surefix_calibrator._setup.edits import Edit
from surefix_calibrator._setup.folder import (
    BUNDLE_FILE,
    CONFIG_FILE,
    POOL_FILE,
    READINGS_FILE,
    SITE_FILE,
    STATE_FOLDER,
    TABLE_FILES,
    Folder,
)
from surefix_calibrator._setup.images import checked_picture
from surefix_calibrator._setup.journal import Journal, PageSettings
from surefix_calibrator._setup.packet_rate import PacketRate
from surefix_calibrator._setup.picture_edits import SetPicture, TurnPicture
from surefix_calibrator._setup.progress import Progress
from surefix_calibrator._setup.recording import Recording
from surefix_calibrator._setup.settings_files import config_toml, site_toml
from surefix_calibrator._setup.site_import import with_own_site_file
from surefix_calibrator._setup.timing import FeedTiming
from surefix_calibrator._setup.walk_edits import Pause
from surefix_calibrator._survey import Row, SurveyFile, averaging_seconds, labeled_csv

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
        self.config = config
        self.census = Census()
        self.packet_rate = PacketRate()
        self.recording = Recording(folder / READINGS_FILE)
        self.doubt: str | None = None  # why the tag's readings are being dropped
        self._earlier: deque[_Earlier] = deque(maxlen=_MOST_UNDONE)
        self._freed_names: set[str] = set()  # keys of the names that renamed devices had, which the census still holds
        self._progress: Progress | None = None
        self._counted_at = 0.0
        self._edited_at = monotonic()
        self._tables_are_stale = True
        if self.journal.marks:
            self.recording.want_around(self.journal.marks[-1].until)
        if journal.page_settings != PageSettings() and (folder / CONFIG_FILE).exists():
            config = with_page_settings(config, journal.page_settings, load_config(folder / CONFIG_FILE))
        self._write_config(config)
        if not folder.is_hand_edited(SITE_FILE):
            folder.write_settings(SITE_FILE, site_toml(self.journal))
        elif not journal.floors:
            self.journal = with_own_site_file(journal, folder)
            folder.save(self.journal)

    @property
    def undoable(self) -> str | None:
        """Return the kind of edit that an undo would take back."""
        return str(self._earlier[-1].edit.__struct_config__.tag) if self._earlier else None

    @property
    def progress(self) -> Progress:
        """Return the progress of the measuring.

        The result is cached. It is counted again after an edit, while a tap's readings are arriving, and if the feed's
        timing changes.
        """
        now = self.clock()
        cached = self._progress
        # The end of a stop is counted at once, because the user is waiting for it.
        has_just_settled = cached is not None and self._counted_at < self._settled_at(cached.timing) <= now
        if cached and abs(now - self._counted_at) < _REFRESH_SECONDS and not has_just_settled:
            return cached
        timing = self._timing()
        # The count is final if the timing is unchanged, and it was made after the last tap's readings had all come.
        is_final = (
            cached and cached.timing == timing and self._counted_at >= self._settled_at(timing) + _REFRESH_SECONDS
        )
        self._counted_at = now
        if cached is None or not is_final or (self.journal.tag and not cached.has_pool):
            recounted = Progress(self.journal, self.recording.log, timing, now)
            self._progress = recounted
            return recounted
        return cached

    @property
    def is_settled(self) -> bool:
        """Return whether every reading that belongs to a tap has come."""
        return self.clock() >= self._settled_at(self.progress.timing)

    @property
    def seconds_since_edit(self) -> float:
        """Return the real seconds since the last edit, whatever the session's own clock says."""
        return monotonic() - self._edited_at

    def hear(self, heard: Sequence[tuple[Row, str]]) -> None:
        """Take rows from the broker, each with its feed. Write the tables if they are out of date."""
        now = self.clock()
        tag = receiver_key(self.journal.tag or "")
        for row, feed in heard:
            self.census.add(row, feed)
        of_tag = [(row, feed) for row, feed in heard if receiver_key(row.device) == tag]
        for row, feed in of_tag:
            self.packet_rate.add(row, feed)
        self.recording.add([row for row, _ in of_tag], now)
        # The firmware is detected only before measuring starts, so that the timing of existing taps does not change.
        if of_tag and not self._has_measured:
            is_raw = self.packet_rate.espresense_is_raw()
            if is_raw is not None and is_raw != self.journal.is_espresense_raw:
                self.adopt(replace(self.journal, is_espresense_raw=is_raw))
        new_feeds = self.census.feeds_of(tag) - set(self.journal.feeds)
        if new_feeds:
            self.adopt(replace(self.journal, feeds=(*self.journal.feeds, *sorted(new_feeds))))
        if self._tables_are_stale:
            quiet_seconds = now - self._settled_at(self.progress.timing)
            if quiet_seconds >= (_TABLES_AFTER if self.journal.is_walking else 0):
                self.write_tables()

    def edit(self, edit: Edit, arrival: float) -> None:
        """Make an edit that came at `arrival` by the clock. Raises SurefixError, and then nothing has changed."""
        old = self.journal
        # An edit that is sent twice is made once.
        if edit.key and edit.key in old.edit_keys:
            return
        time = arrival - edit.age
        self.recording.want_around(time)
        # Adding no rows writes those that were waiting.
        self.recording.add([], time)
        self._edited_at = monotonic()
        new = self._undone() if isinstance(edit, Undo) else edit.apply(self.progress, time)
        if isinstance(edit, ConfigEdit):
            new = self._configured(new, edit)
        elif new == old and not isinstance(edit, Undo):
            return
        elif new.tag != old.tag:
            # The new tag's feeds are detected afresh. The old tag's feeds are kept only if taps were already made.
            new = replace(new, feeds=old.feeds if old.marks else ())
            self.packet_rate = PacketRate()
        self.adopt(replace(new, edit_keys=(*old.edit_keys, edit.key)[-_KEYS_KEPT:]))
        # Keep the undo history in step.
        if isinstance(edit, Undo):
            self._earlier.pop()
        elif not isinstance(edit, Pause | ConfigEdit):  # a pause is part of the tap before it
            self._earlier.append(_Earlier(old, edit))

    def upload_plan(self, floor: int, content: bytes, is_turned: bool) -> None:
        """Store an uploaded picture for a floor, and remove the pictures that are no longer needed.

        `is_turned` says that it is the floor's old picture after a quarter turn. Raises InputError for an unusable
        image.
        """
        picture = checked_picture(content)
        try:
            self.folder.write(picture.file, content)
            self.edit(TurnPicture(floor, picture) if is_turned else SetPicture(floor, picture), self.clock())
        finally:
            journals = [self.journal, *(earlier.journal for earlier in self._earlier)]
            floors = [floor for journal in journals for floor in journal.floors]
            pictures = [picture for floor in floors for picture in (floor.picture, floor.new_picture) if picture]
            self.folder.remove_plans_but({picture.file for picture in pictures})

    def adopt(self, journal: Journal) -> None:
        """Save the journal, and bring the settings files into line with it."""
        old = self.journal
        self.folder.save(journal)
        self.journal = journal
        self._progress = None
        if _what_tables_rest_on(journal) != _what_tables_rest_on(old):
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
            rows, labels = progress.filed(kind)
            records = zip(map(self.recording.log.row, rows.tolist()), labels, strict=True)
            self.folder.write(name, labeled_csv(records) if labels else None)
        return progress

    def write_pool(self) -> None:
        """Write the tag's latest readings, without labels, for an export that has no survey."""
        self.folder.write(POOL_FILE, None)
        if rows := [self.recording.log.row(number) for number in self.progress.pool().tolist()]:
            SurveyFile(self.folder / POOL_FILE, labeled=False).append(rows)

    def _configured(self, journal: Journal, edit: ConfigEdit) -> Journal:
        """Write the config with this edit, and return the journal with the change noted. Raises InputError."""
        if isinstance(edit, NameDevice):
            self._require_free_name(edit)
        before = load_config(self.folder / CONFIG_FILE)
        self._write_config(edit.configure(before))
        if isinstance(edit, NameDevice):
            self._freed_names.add(receiver_key(edit.device))
        self._earlier.clear()  # an earlier journal may know the tag by another name
        return replace(journal, page_settings=noted(journal.page_settings, before, self.config))

    def _require_free_name(self, edit: NameDevice) -> None:
        """Raise InputError if another device is heard under the new name, since the two would be tracked as one."""
        name = edit.name.strip()
        is_free = receiver_key(name) in {receiver_key(edit.device), *self._freed_names}
        if not is_free and self.census.hearing(name, since=-math.inf):
            raise InputError(f"Another device is already called {name}.")

    def _undone(self) -> Journal:
        """Return the journal from before the last edit. Raises InputError if there is nothing to undo.

        Fields that Surefix sets by itself, such as the calibration results and the feeds, keep their present values.
        """
        if not self._earlier:
            raise InputError("There is nothing to undo. Spots and legs can still be moved or deleted.")
        current = self.journal
        earlier = self._earlier[-1].journal
        is_moved = earlier.floors != current.floors
        is_recalibrated = current.calibrated_on != earlier.calibrated_on
        return replace(
            earlier,
            is_walking=earlier.is_walking and current.is_walking,
            walking_asked=current.walking_asked,
            calibrated_on=current.calibrated_on,
            certificate_id=current.certificate_id,
            certified_at=current.certified_at if is_recalibrated else earlier.certified_at,
            plan_warnings=current.plan_warnings,
            milestones=current.milestones,
            is_espresense_raw=current.is_espresense_raw,
            # A bundle that was made after the edit may use floor coordinates that this undo reverts, and is then void.
            is_bundle_void=earlier.is_bundle_void or (is_recalibrated and is_moved),
            feeds=current.feeds,
        )

    def _timing(self) -> FeedTiming:
        """Return the timing of the tag's feed, measured from the recorded readings."""
        journal = self.journal
        usual = 0.0 if journal.is_espresense_raw else averaging_seconds(journal.feeds)
        averaging = usual if journal.averaging is None else journal.averaging
        if not self._has_measured:
            return FeedTiming.of(self.recording.log, journal.tag or "", math.inf, averaging)
        # Only readings up to the last tap are used, so that later readings cannot change how much evidence the taps
        # count for.
        last = journal.marks[-1]
        return FeedTiming.of(self.recording.log, last.device, last.until, averaging)

    @property
    def _has_measured(self) -> bool:
        marks = self.journal.marks
        return bool(marks) and marks[-1].time >= self.journal.measured_since

    def _settled_at(self, timing: FeedTiming) -> float:
        """Return when the last reading that belongs to a tap will have come."""
        if not self.journal.marks:
            return 0.0
        last = self.journal.marks[-1]
        return last.until + (timing.averaging / 2 if last.kind == "walk" else 0.0)

    def _write_config(self, config: Config) -> None:
        """Write the folder's config. The settings that the page knows nothing of are kept."""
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
        self.config = config


def _what_tables_rest_on(journal: Journal) -> tuple[object, ...]:
    """Return the fields of the journal that, when they change, make the written tables out of date."""
    return journal.marks, journal.averaging, journal.has_floors, journal.measured_since
