"""Decides how long to wait between attempts to reach a broker."""

_FIRST_WAIT = 0.1  # seconds
_LONGEST_WAIT = 2.0  # seconds; it is short, because an attempt costs nothing to a broker that is down
# The wait is longer after the broker accepts a connection and then drops it. Each such connection makes the broker
# send the last will and every retained message.
_LONGEST_WAIT_AFTER_HANG_UP = 30.0  # seconds
_LASTING = 10.0  # seconds that a connection must stay ready to count as sound
_MOST_DOUBLINGS = 16


class Backoff:
    """Implements exponential backoff, which starts over only once a connection has lasted. Times are in seconds."""

    def __init__(self) -> None:
        self.hang_ups = 0  # connections in a row that were made, and did not last
        self._failures = 0  # attempts since the last connection that lasted
        self._ready_since: float | None = None

    def note_ready(self, now: float) -> None:
        """Note that an attempt has succeeded."""
        self._ready_since = now

    def has_lasted(self, now: float) -> bool:
        """Return whether the present connection has been ready for long enough to be trusted."""
        return self._ready_since is not None and now - self._ready_since >= _LASTING

    def next_wait(self, now: float) -> float:
        """Note that a connection or an attempt has ended, and return how long to wait before the next."""
        if self.has_lasted(now):
            self.reset()
        was_ready = self._ready_since is not None
        self._ready_since = None
        self._failures += 1
        if not was_ready:
            # The attempt failed, so the wait doubles.
            return min(_doubled(self._failures - 1), _LONGEST_WAIT)
        # A connection was made and has ended. The wait grows fourfold with each such hang-up in a row.
        self.hang_ups += 1
        return min(_doubled(2 * self.hang_ups - 1), _LONGEST_WAIT_AFTER_HANG_UP)

    def reset(self) -> None:
        """Forget all failures."""
        self.hang_ups = 0
        self._failures = 0
        self._ready_since = None


def _doubled(times: int) -> float:
    return _FIRST_WAIT * (1 << min(times, _MOST_DOUBLINGS))
