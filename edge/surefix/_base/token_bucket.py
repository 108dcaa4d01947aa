"""A rate limit that allows bursts."""


class TokenBucket:
    """Limits a rate: it grants `burst` tokens at once, and then one every `interval` seconds.

    The methods take `now` in seconds, on any clock.
    """

    __slots__ = ("_burst", "_filled_at", "_interval", "_tokens")

    def __init__(self, burst: int, interval: float) -> None:
        self._burst = burst
        self._interval = interval
        self._tokens = float(burst)
        self._filled_at = 0.0

    def has(self, now: float) -> bool:
        """Refill the bucket, and return whether it holds a token. If the clock has stepped back, nothing is added."""
        if now > self._filled_at:  # a whole batch of scans asks at one time
            self._tokens = min(self._tokens + (now - self._filled_at) / self._interval, self._burst)
        self._filled_at = now
        return self._tokens >= 1

    def take(self, now: float) -> bool:
        """Take a token if there is one, and say whether there was."""
        if not self.has(now):
            return False
        self._tokens -= 1
        return True
