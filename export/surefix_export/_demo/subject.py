"""What a demo is run on: a bundle, messages to stream at it, and the true positions to check its fixes by."""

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
    """Supplies a demo with its bundle, its traffic and the true positions."""

    bundle: Bundle
    site_file: Path | None

    def messages(self) -> list[Outgoing]:
        """Return the messages whose fixes are measured."""

    def is_answered(self, fixes: Sequence[Fix]) -> bool:
        """Return whether the `fixes` received so far answer everything that `messages` returned."""

    def truth(self, fixes: Sequence[Fix]) -> Labels:
        """Return where the device really was, for each fix."""

    def further_traffic(self) -> Iterator[tuple[list[Outgoing], float]]:
        """Yield further messages without end, in batches, each with the messages a second to send it at."""


class RealSite:
    """Plays a user's labelled scans. Creating one trains the model on the survey. Raises InputError."""

    def __init__(self, survey_path: Path, scans_path: Path, options: TableOptions, seed: int) -> None:
        survey = read_table(survey_path, options, labeled=True)
        live_options = options.for_other_files(survey.crs, survey.habits)
        live = read_table(scans_path, live_options, labeled=True)
        self.bundle = build([survey], Recipe(seed=seed, not_heard=options.not_heard or ())).bundle
        self.site_file: Path | None = None
        require_frame(live, self.bundle.settings.frame)
        self._scans = live.scans(self.bundle.settings.window, self.bundle.settings.hold)

    def messages(self) -> list[Outgoing]:
        """Return a message for each scan."""
        return list(recorded_messages(self._scans, PREFIX))

    def is_answered(self, fixes: Sequence[Fix]) -> bool:
        """Return whether every scan has its fix."""
        return len(fixes) >= len(self._scans)

    def truth(self, fixes: Sequence[Fix]) -> Labels:
        """Return the scans' labels, which are in the order of the fixes."""
        # One gateway answers whole scans in the order in which they came.
        return self._scans.labels

    def further_traffic(self) -> Iterator[tuple[list[Outgoing], float]]:
        """Yield the scans again and again, each time with a rate that is slow enough to watch."""
        while True:
            yield self.messages(), _WATCHABLE_RATE
