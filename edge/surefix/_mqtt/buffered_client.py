"""paho's client with buffers of ours, and a short cut for the one packet that matters: PUBLISH at QoS 0.

paho makes several system calls and builds several locks for each message, and it queues output
without bound. Here a batch costs one read and one write, and a slow broker shows in `unsent`.
paho still does all else: connecting, TLS, subscribing, keep-alive, and any packet that comes in pieces.
"""

from collections.abc import Callable
from contextlib import suppress

from paho.mqtt.client import Client

from surefix._base import varint
from surefix._mqtt.messages import MAX_PAYLOAD

_PUBLISH, _RETAINED = 0x30, 0x01
_BLOCK = 2**16
_MAX_PACKET = 2**16 + 2 * MAX_PAYLOAD  # any topic, and enough payload to be seen as too large


class BufferedClient(Client):
    def reset_buffers(self) -> None:
        self.unsent, self._received, self._offset = bytearray(), b"", 0
        self.write_through, self.drained = False, True

    def queue_publish(self, topic: str, payload: bytes, retained: bool) -> None:
        name = topic.encode()
        body = len(name).to_bytes(2) + name + payload
        self.unsent += bytes([_PUBLISH | retained]) + varint(len(body)) + body

    def take_publishes(self, deliver: Callable[[str, bytes, bool], None]) -> int:
        """Deliver the whole, small messages at the front of the buffer, and say how many there were."""
        data, count = self._received, 0
        while not self._in_packet["command"] and (at := self._offset) + 3 < len(data):
            kind, low, high = data[at : at + 3]
            start, size = (at + 2, low) if low < 0x80 else (at + 3, low & 0x7F | high << 7)
            topic_end = start + 2 + int.from_bytes(data[start : start + 2])
            if kind & ~_RETAINED != _PUBLISH or size >= 2**14 or not topic_end <= start + size <= len(data):
                break
            self._offset, count = start + size, count + 1
            deliver(
                data[start + 2 : topic_end].decode(errors="replace"), data[topic_end : start + size], kind != _PUBLISH
            )
        return count

    def flush(self) -> None:
        # A broken connection shows at the next read, where paho deals with it.
        with suppress(OSError):
            while self.unsent:
                del self.unsent[: super()._sock_send(self.unsent[:_BLOCK])]

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._offset == len(self._received):
            # A message may be 256 MB. Its start is enough to refuse it by.
            del self._in_packet["packet"][_MAX_PACKET:]
            self.drained = True
            self._received, self._offset = super()._sock_recv(_BLOCK), 0
            self.drained = False
        data = self._received[self._offset : self._offset + bufsize]
        self._offset += len(data)
        return data

    def _sock_send(self, buf: bytes | bytearray) -> int:
        self.unsent += buf
        if self.write_through:
            self.flush()
        return len(buf)
