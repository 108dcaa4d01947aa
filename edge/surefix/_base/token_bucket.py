"""A rate limit that allows bursts."""


class TokenBucket:
    """A token bucket: `burst` at once, and then one per `interval` seconds."""

    __slots__ = ("_at", "_burst", "_interval", "_left")

    def __init__(self, burst: int, interval: float) -> None:
        self._burst, self._interval = burst, interval
        self._left, self._at = float(burst), 0.0

    def has(self, now: float) -> bool:
        self._left = min(self._left + max(now - self._at, 0) / self._interval, self._burst)
        self._at = now
        return self._left >= 1

    def take(self, now: float) -> bool:
        if granted := self.has(now):
            self._left -= 1
        return granted
