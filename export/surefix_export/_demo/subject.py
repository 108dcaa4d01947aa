"""What a demo is run on: a bundle, messages to stream at it, and the truth to hold its fixes against."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

from surefix._bundle import Bundle
from surefix._locate import Fix
from surefix._mqtt import Outgoing
from surefix._signals import Labels
from surefix_calibrator._replay import recorded_messages
from surefix_calibrator._tables import TableOptions, read_table, require_frame
from surefix_export._pipeline import Recipe, build

PREFIX = "surefix"
_WATCHABLE_RATE = 6.0  # scans a second


class Subject(Protocol):
    bundle: Bundle
    site_file: Path | None

    def messages(self) -> list[Outgoing]:
        """The traffic whose fixes are measured."""

    def is_answered(self, fixes: Sequence[Fix]) -> bool:
        """Whether these fixes reach the end of that traffic."""

    def truth(self, fixes: Sequence[Fix]) -> Labels:
        """Where the device really was, for each fix."""

    def encores(self) -> Iterator[tuple[list[Outgoing], float]]:
        """More traffic, without end: batches, each with the messages a second at which it is good to watch."""


class RealSite:
    """A user's survey, and labelled scans of the same site. Making one trains the model. Raises InputError."""

    def __init__(self, survey_path: Path, scans_path: Path, options: TableOptions, seed: int) -> None:
        survey = read_table(survey_path, options, labeled=True)
        live_options = options.for_other_files(survey.crs, survey.habits)
        live = read_table(scans_path, live_options, labeled=True)
        self.bundle = build([survey], Recipe(seed=seed, not_heard=options.not_heard or ())).bundle
        self.site_file: Path | None = None
        require_frame(live, self.bundle.settings.frame)
        self._scans = live.scans(self.bundle.settings.window)

    def messages(self) -> list[Outgoing]:
        return list(recorded_messages(self._scans, PREFIX))

    def is_answered(self, fixes: Sequence[Fix]) -> bool:
        return len(fixes) >= len(self._scans)

    def truth(self, fixes: Sequence[Fix]) -> Labels:
        # One gateway answers whole scans in the order in which they came.
        return self._scans.labels

    def encores(self) -> Iterator[tuple[list[Outgoing], float]]:
        while True:
            yield self.messages(), _WATCHABLE_RATE
