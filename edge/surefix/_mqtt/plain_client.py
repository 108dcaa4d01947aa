"""paho's client, driven through its public methods alone. `BufferedClient` does the same job faster."""

import select
import socket
from collections import deque
from collections.abc import Iterable
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from surefix._mqtt.messages import Deliver, Outgoing

MESSAGES_PER_TURN = 4096  # the limit on reading in one turn, so that the caller still gets time to answer in a flood


class PlainClient(Client):
    """Makes one connection through paho's public methods.

    paho would queue output without bound. So messages wait here, where they can be counted, and paho gets each one only
    after it has written the last.
    """

    def __init__(self, client_id: str, deliver: Deliver) -> None:
        super().__init__(CallbackAPIVersion.VERSION2, client_id)
        self.deliver = deliver
        self.on_message = self._pass_on
        self._waiting: deque[Outgoing] = deque()
        self._waiting_bytes = 0

    @property
    def backlog(self) -> int:
        """Return about how many bytes wait to be written. It is 0 only when none do."""
        return self._waiting_bytes + self.want_write()

    def queue(self, messages: Iterable[Outgoing]) -> None:
        """Publish these at QoS 0, in the next `exchange`."""
        for message in messages:
            topic, payload, _ = message
            self._waiting.append(message)
            self._waiting_bytes += len(topic) + len(payload)

    def exchange(self, timeout: float) -> None:
        """Write what is waiting, then deliver what has come, waiting at most `timeout` seconds for it."""
        self.loop_write()
        while self._waiting and self.socket() is not None and not self.want_write():
            topic, payload, retained = self._waiting.popleft()
            self._waiting_bytes -= len(topic) + len(payload)
            self.publish(topic, payload, retain=retained)
        for count in range(MESSAGES_PER_TURN):
            if not self.wait_for_input(0 if count else timeout):
                return
            self.loop_read()

    def send_disconnect(self) -> None:
        """Write the DISCONNECT packet now. paho then closes the socket."""
        self.disconnect()

    def wait_for_input(self, timeout: float) -> bool:
        """Wait up to `timeout` seconds for input, and return whether there is any.

        If output is waiting to be written, the wait also ends as soon as the socket can take more.
        """
        connection = self.socket()
        if not isinstance(connection, socket.socket):
            return False
        # TLS may hold decrypted input, which the socket no longer shows.
        if hasattr(connection, "pending") and connection.pending():
            return True
        readable, _, _ = select.select([connection], [connection] if self.backlog else [], [], timeout)
        return bool(readable)

    def _pass_on(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        """Deliver a message from paho. A topic that is not UTF-8 is passed on as empty."""
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = ""
        self.deliver(topic, bytes(message.payload), message.retain)
