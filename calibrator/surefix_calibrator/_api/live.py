"""The gateway's pipeline inside another program, with no broker and no thread of its own."""

import logging
import math
import threading
import time as clock
from collections.abc import Sequence

from surefix._base import InputError
from surefix._bundle import Certificate
from surefix._feeds import Scan
from surefix._gateway.core import (
    MAX_OPEN_READINGS,
    MAX_OPEN_WINDOWS,
    CertificateState,
    Judge,
    Pipeline,
    is_bulky,
    without_clutter,
)
from surefix._locate import Fix
from surefix._signals import Heard, Window, Windower, device_key, epoch_seconds, receiver_key
from surefix_calibrator._api.arguments import as_id, is_number, number_within
from surefix_calibrator._api.locator import Locator
from surefix_calibrator._api.signals import scan_of

log = logging.getLogger(__name__)

_LATEST_TIME = 1e19  # Unix time in nanoseconds is a little over 1e18


class LiveLocator:
    """Gathers readings into scans, tracks devices and checks for faulty receivers, as `surefix serve` does.

    Any thread may call any method, and calls run one at a time. A call that finds a faulty receiver certifies the model
    without it before returning, which can take a second or two. Methods raise InputError for arguments that they cannot
    use.

    A `time` is in Unix seconds. Give it for a recording, which is then judged by its own clock. Leave it out for what
    is heard now.
    """

    __module__ = "surefix"

    def __init__(self, locator: Locator) -> None:
        if not isinstance(locator, Locator):
            raise InputError(f"A LiveLocator takes a Locator, not a {type(locator).__name__}. See Locator.load.")
        self._engine = locator._engine
        bundle = self._engine.bundle
        self._pipeline = Pipeline(Judge(self._engine, CertificateState.of(bundle)), judges_inline=True)
        self._windower = Windower(bundle.settings.window, bundle.settings.hold, MAX_OPEN_READINGS, MAX_OPEN_WINDOWS)
        self._caveat = bundle.settings.readings_caveat
        self._lock = threading.Lock()

    @property
    def certificate(self) -> Certificate:
        """Return the latest certificate, which changes when a receiver is ignored or taken back.

        It may have been withdrawn, so go by each fix's `certified`.
        """
        return self._pipeline.verdict.state.certificate

    def add_reading(self, device: str, receiver: str, rssi: float, time: float | None = None) -> list[Fix]:
        """Add one receiver's reading of a device, in dBm.

        A value that is not a signal strength, such as NaN or 127, is ignored.

        Returns:
            A list with one fix if the reading comes after the end of the device's open window, and else an empty list.
        """
        device = device_key(as_id("device", device))
        receiver = receiver_key(as_id("receiver", receiver))
        stamp = _seconds(time)
        if not is_number(rssi):
            raise InputError(f"rssi must be a number of dBm, not {rssi!r}.")
        if not self._engine.bundle.settings.is_heard(rssi):
            return []
        with self._lock:
            if self._caveat:
                log.warning("%s", self._caveat)
                self._caveat = None
            now = clock.monotonic()
            if stamp is None:
                ended = self._windower.add(device, receiver, float(rssi), now)
            else:
                ended = self._windower.add(device, receiver, float(rssi), stamp, arrival=now)
            return self._answer([ended], now) if ended else []

    def add_scan(self, device: str, rssi: Heard, time: float | None = None) -> Fix:
        """Return the tracked fix for a device's whole scan. `rssi` has any form that `Locator.locate` takes."""
        device = device_key(as_id("device", device))
        heard = self._bounded_copy(scan_of(rssi, self._engine.columns))
        stamp = _seconds(time)
        with self._lock:
            scan = Scan(device, heard, clock.time() if stamp is None else stamp, recorded=stamp is not None)
            return self._pipeline.answer([scan], clock.monotonic())[0].public()

    def poll(self) -> list[Fix]:
        """Return the fixes of the windows whose time is up. Call it a few times a second while readings are live."""
        with self._lock:
            now = clock.monotonic()
            return self._answer(self._windower.close_due(now), now)

    def flush(self) -> list[Fix]:
        """Return the fixes of all open windows. Call it at the end of a recording."""
        with self._lock:
            return self._answer(self._windower.close_due(math.inf), clock.monotonic())

    def _answer(self, windows: Sequence[Window], now: float) -> list[Fix]:
        """Turn closed windows into scans, and return their fixes. `now` is on the monotonic clock."""
        # Live windows are on the monotonic clock, so that setting the date cuts none of them short.
        unix_offset = clock.time() - clock.monotonic()
        scans = []
        for window in windows:
            end = window.end if window.recorded else window.end + unix_offset
            rssi = self._bounded_copy(window.rssi)
            scans.append(Scan(window.device, rssi, end, window.seconds, window.recorded, window.doubt))
        return [fix.public() for fix in self._pipeline.answer(scans, now)]

    def _bounded_copy(self, rssi: Heard) -> Heard:
        """Return a copy of the scan, trimmed if it is very large.

        A copy is needed because the drift check keeps scans, and the caller may change the original afterwards.
        """
        return without_clutter(rssi, self._engine) if is_bulky(rssi) else dict(rssi)


def _seconds(time: float | None) -> float | None:
    """Check the `time` argument, and return it in Unix seconds. None stays None."""
    if time is None:
        return None
    return epoch_seconds(number_within("time", time, 0, _LATEST_TIME))
