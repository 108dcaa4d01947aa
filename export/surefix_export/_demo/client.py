"""The demo's publisher and subscriber, which meet the gateway only through the broker, as a user's program would."""

import time
from collections.abc import Callable, Sequence

import msgspec

from surefix._base import SurefixError
from surefix._locate import Fix
from surefix._mqtt import BrokerConfig, Connection, Outgoing
from surefix_calibrator._replay import send_paced
from surefix_export._demo.subject import PREFIX

_PATIENCE = 30.0  # seconds without news from the gateway
_STATUS_TOPIC = f"{PREFIX}/status"


class DemoClient:
    """Connects to the broker at `url`, and waits for a gateway. Raises SurefixError if none comes online."""

    def __init__(self, url: str) -> None:
        self.fixes: list[Fix] = []
        self._is_online = False
        self._heard_at = time.monotonic()
        self._connection = Connection(BrokerConfig(broker=url), [_STATUS_TOPIC, f"{PREFIX}/positions/+"], self._receive)
        self._connection.connect()
        self.wait_until(lambda: self._is_online, "The gateway did not start. Its message is above.")

    def publish(self, messages: Sequence[Outgoing], rate: float) -> None:
        """Send `rate` messages a second, and add the fixes that come meanwhile to `fixes`."""
        send_paced(self._connection, messages, rate)

    def wait_until(self, is_done: Callable[[], bool], failure: str) -> None:
        """Take messages until `is_done`. Raises SurefixError with `failure` if the gateway falls silent."""
        self._heard_at = time.monotonic()
        while not is_done():
            if time.monotonic() - self._heard_at > _PATIENCE or not self._connection.is_open:
                raise SurefixError(failure)
            self._connection.turn(0.05)  # seconds to wait for a message

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        """Note whether the gateway is online, or collect a fix."""
        self._heard_at = time.monotonic()
        if topic == _STATUS_TOPIC:
            self._is_online = payload == b"online"
        else:
            self.fixes.append(msgspec.json.decode(payload, type=Fix))
