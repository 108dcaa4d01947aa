"""Speeds up paho's client with buffers of our own, and a fast path for PUBLISH packets at QoS 0.

paho makes several system calls and builds several locks for each message. Here a batch costs one read and one write.
paho still does all else: connecting, TLS, subscribing, keep-alive, and any packet that comes in pieces.

This leans on three private parts of paho: `_sock_recv`, `_sock_send` and `_in_packet`. Use it only if `fits_paho()`.
"""

import inspect
import ssl
from collections.abc import Iterable
from contextlib import suppress

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from surefix._base import varint
from surefix._mqtt.messages import MAX_PAYLOAD, Deliver, Outgoing
from surefix._mqtt.plain_client import MESSAGES_PER_TURN, PlainClient

# A PUBLISH packet is one of these two bytes, the length of the rest as a varint, the topic's length in two bytes,
# the topic, and the payload.
_PUBLISH = 0x30
_PUBLISH_RETAINED = 0x31
_SHORTEST_PUBLISH = 5  # bytes
_MORE = 0x80  # set on each byte of a varint but the last
_BLOCK = 2**16  # bytes in one read or write
_MAX_PACKET = 2**16 + 2 * MAX_PAYLOAD  # any topic, and enough payload to be seen as too large


def fits_paho(paho: type[Client] = Client) -> bool:
    """Return whether paho's private parts are as `BufferedClient` expects. Any release may change them."""
    # Each hook that is overridden must exist, take `self` and one argument, and be called where expected.
    for hook, caller in (("_sock_recv", "_packet_read"), ("_sock_send", "_packet_write")):
        method = getattr(paho, hook, None)
        if method is None or len(inspect.signature(method).parameters) != 2:
            return False
        callers_code = getattr(getattr(paho, caller, None), "__code__", None)
        if callers_code is None or hook not in callers_code.co_names:
            return False
    packet = getattr(paho(CallbackAPIVersion.VERSION2), "_in_packet", None)
    return isinstance(packet, dict) and packet.get("command") == 0 and isinstance(packet.get("packet"), bytearray)


class BufferedClient(PlainClient):
    """Does what `PlainClient` does, with one system call for a whole batch of messages."""

    def __init__(self, client_id: str, deliver: Deliver) -> None:
        super().__init__(client_id, deliver)
        self._unsent = bytearray()
        self._received = b""
        self._offset = 0  # of the first byte in `_received` that is yet to be taken
        self._writes_at_once = False

    @property
    def backlog(self) -> int:
        """Return how many bytes wait to be written."""
        return len(self._unsent)

    def queue(self, messages: Iterable[Outgoing]) -> None:
        """Encode these messages as PUBLISH packets, which the next `exchange` writes."""
        unsent = self._unsent
        for topic, payload, retained in messages:
            name = topic.encode()
            size = 2 + len(name) + len(payload)  # two bytes give the topic's length
            unsent.append(_PUBLISH_RETAINED if retained else _PUBLISH)
            unsent += varint(size)
            unsent += len(name).to_bytes(2)
            unsent += name
            unsent += payload

    def exchange(self, timeout: float) -> None:
        """Write what is waiting, then deliver what has come, waiting at most `timeout` seconds for it."""
        if self.want_write():
            self.loop_write()
        self._flush()
        if timeout and not self._has_input() and not self.wait_for_input(timeout):
            return
        count = 0
        while count < MESSAGES_PER_TURN and (self._has_input() or self._read_block()):
            count += self._take_publishes()
            if self._has_input():
                count += 1
                if self.loop_read():  # the connection has ended
                    return
            # A short read means that the socket is empty, except with TLS, where each read gives only one record.
            elif len(self._received) < _BLOCK and not isinstance(self.socket(), ssl.SSLSocket):
                return

    def send_disconnect(self) -> None:
        """Write the DISCONNECT packet now, after all that is buffered. paho then closes the socket."""
        self._writes_at_once = True
        self.disconnect()

    def _has_input(self) -> bool:
        return self._offset < len(self._received)

    def _read_block(self) -> bool:
        """Read from the socket, and return whether anything came."""
        try:
            self._refill()
        except BlockingIOError:
            return False
        except OSError:
            self._received = b""
        if not self._received:
            self.loop_read()  # the stream has ended; paho's own read finds that too, and closes the connection
        return bool(self._received)

    def _refill(self) -> None:
        """Replace the input buffer with the next block from the socket."""
        # An MQTT message may be 256 MB. To bound memory, only the start of the packet that paho is collecting is kept.
        # That start is still long enough for the message to be refused as too large.
        del self._in_packet["packet"][_MAX_PACKET:]
        self._received = super()._sock_recv(_BLOCK)
        self._offset = 0

    def _take_publishes(self) -> int:
        """Deliver the whole messages of under 16 KB at the front of the buffer, and say how many there were."""
        if self._in_packet["command"]:  # paho is in the middle of a packet
            return 0
        data = self._received
        packet_start = self._offset
        count = 0
        while packet_start + _SHORTEST_PUBLISH <= len(data):
            # A PUBLISH packet is a type byte, the body's length, two bytes of topic length, the topic and the payload.
            kind = data[packet_start]
            size = data[packet_start + 1]
            body_start = packet_start + 2
            if size >= _MORE:  # the length has a second byte
                if data[body_start] >= _MORE:  # and a third, so the packet is left to paho
                    break
                size += (data[body_start] - 1) * _MORE  # the 1 takes out the first byte's `_MORE` bit
                body_start += 1
            end = body_start + size
            topic_end = body_start + 2 + (data[body_start] << 8 | data[body_start + 1])
            # Any other kind of packet, and one that is incomplete or malformed, is left to paho.
            if not _PUBLISH <= kind <= _PUBLISH_RETAINED or not topic_end <= end <= len(data):
                break
            packet_start = self._offset = end
            count += 1
            topic = data[body_start + 2 : topic_end].decode("utf-8", "replace")
            self.deliver(topic, data[topic_end:end], kind == _PUBLISH_RETAINED)
        return count

    def _flush(self) -> None:
        """Write as much of the output buffer as the socket will take."""
        if not self._unsent:
            return
        # A broken connection shows at the next read, where paho deals with it.
        with suppress(OSError):
            while self._unsent:
                written = super()._sock_send(self._unsent[:_BLOCK])
                del self._unsent[:written]

    def _sock_recv(self, bufsize: int) -> bytes:
        """Give paho bytes from our buffer, in place of its own read from the socket."""
        if not self._has_input():
            self._refill()
        data = self._received[self._offset : self._offset + bufsize]
        self._offset += len(data)
        return data

    def _sock_send(self, buf: bytes | bytearray) -> int:
        """Take paho's bytes into our buffer, in place of its own write to the socket."""
        self._unsent += buf
        if self._writes_at_once:
            self._flush()
        return len(buf)
