"""Records into a survey file for a set time, with a countdown on the terminal."""

import logging
import math
import signal
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager

from surefix._signals import receiver_key
from surefix_calibrator._survey.listener import Listener
from surefix_calibrator._survey.survey_file import Row, Spot, SurveyFile

log = logging.getLogger(__name__)

_BATCH_SECONDS = 0.25  # between writes, and so the most that a power cut loses
_SLOWEST_TAG = 10.0  # seconds; a shorter recording that has heard nothing goes on until it does, up to this long
_RECEIVERS_NAMED = 6
_LINE_WIDTH = 78  # a line that wraps cannot be rewritten


class Recorder:
    """Records from the broker, and is connected only meanwhile. It holds Ctrl-C back until a write has ended."""

    def __init__(self, listener: Listener, file: SurveyFile) -> None:
        self._listener = listener
        self._file = file
        self._is_interrupted = False

    def count_devices(self, seconds: float) -> Counter[str]:
        """Return how many readings each device sends in so many seconds. Nothing is saved."""
        counts: Counter[str] = Counter()
        with self._connected():
            for rows, _ in self._batches(seconds):
                counts.update(row.device for row in rows)
        for name in self._listener.former_names:
            del counts[name]
        return counts

    def record(self, device: str | None, spot: Spot | None, settle: float, seconds: float) -> set[str]:
        """Wait `settle` seconds, then save `seconds` of one device, or of all. Returns the receivers that heard it."""
        heard: set[str] = set()
        with self._connected(), closing(_Countdown()) as countdown:
            for _, left in self._batches(settle):
                countdown.show(left + seconds, "stand still")
            for rows, left in self._batches(seconds):
                heard |= self._save(rows, device, spot)
                countdown.show(left, _heard_in_words(heard))
            # If nothing was heard, wait on for a tag that sends seldom, and stop as soon as it is heard.
            extra_seconds = 0 if heard else _SLOWEST_TAG - seconds
            for rows, left in self._batches(extra_seconds):
                heard |= self._save(rows, device, spot)
                countdown.show(left, _heard_in_words(heard))
                if heard:
                    break
        return heard

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """Keep the broker connected for the length of the block, and raise any Ctrl-C only at its end."""
        self._is_interrupted = False
        self._listener.connect()
        usual_handler = signal.signal(signal.SIGINT, self._interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual_handler)
            self._listener.connection.close()
        if self._is_interrupted:
            raise KeyboardInterrupt

    def _interrupt(self, *_: object) -> None:
        self._is_interrupted = True

    def _batches(self, seconds: float) -> Iterator[tuple[list[Row], float]]:
        """Yield batches of rows, each with the seconds left."""
        end = time.monotonic() + seconds
        while not self._is_interrupted and (left := end - time.monotonic()) > 0:
            rows = self._listener.listen(min(left, _BATCH_SECONDS))
            yield rows, max(end - time.monotonic(), 0)

    def _save(self, rows: list[Row], device: str | None, spot: Spot | None) -> set[str]:
        """Append the rows of `device`, or of all devices, to the file. Return the receivers in the saved rows."""
        if device is not None:
            rows = [row for row in rows if receiver_key(row.device) == receiver_key(device)]
        kept = self._file.same_kind(rows)
        if dropped := len(rows) - len(kept):
            log.warning("%d readings not saved: whole scans and single readings need a file each", dropped)
        self._file.append(kept, spot)
        return {row.receiver for row in kept}


class _Countdown:
    """Shows the time left: on a terminal as one line that rewrites itself, and otherwise in the log."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._line = ""

    def show(self, left: float, news: str) -> None:
        """Show the seconds that are left, followed by the `news`."""
        clock = f"{left:3.0f} s left" if math.isfinite(left) else f"{time.monotonic() - self._start:.0f} s"
        line = f"{clock}: {news}"
        if sys.stderr.isatty():
            print(f"\r{line[:_LINE_WIDTH]}\033[K", end="", file=sys.stderr, flush=True)
        elif line != self._line:
            log.info("%s", line)
        self._line = line

    def close(self) -> None:
        """End the line on a terminal."""
        if sys.stderr.isatty():
            print(file=sys.stderr)


def _heard_in_words(receivers: set[str]) -> str:
    """Return how many receivers heard the tag, with the first few names."""
    names = sorted(receivers)[:_RECEIVERS_NAMED]
    if len(receivers) > len(names):
        names.append("...")
    return f"{len(receivers)} receivers heard {', '.join(names)}"
