"""A load generator that speaks just enough MQTT 3.1.1. Through paho it would be slower than what it measures."""

import re
import select
import socket
import time
from collections.abc import Callable, Sequence

from surefix._base import varint

DEVICES = 200  # that take turns, unless a benchmark names its own

_CONNECT = 0x10
_PUBLISH = 0x30
_SUBSCRIBE = 0x82
_PATIENCE = 10.0  # seconds without a reply, after which a run has failed
_IN_FLIGHT = 800  # under the 1,000 that Mosquitto queues for a client before it drops any
_REPLY = b"surefix/positions/"
_REPLY_NUMBER = re.compile(rb'"time":(\d+)\.0,')


def _packet(kind: int, body: bytes) -> bytes:
    return bytes([kind]) + varint(len(body)) + body


def _text(text: bytes) -> bytes:
    return len(text).to_bytes(2) + text


def publish_packet(topic: str, payload: bytes) -> bytes:
    return _packet(_PUBLISH, _text(topic.encode()) + payload)


def scan_packet(device: str, payload: bytes) -> bytes:
    return publish_packet(f"surefix/scans/{device}", payload)


def reading_packet(receiver: str, device: str, rssi: float = -70) -> bytes:
    return publish_packet(f"surefix/readings/{receiver}", f'{{"device":"{device}","rssi":{rssi:.0f}}}'.encode())


class Load:
    """One connection to the broker on loopback. It sends whole packets, and hears what `topics` matches."""

    def __init__(self, port: int, topics: str = "surefix/positions/+") -> None:
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._tail = b""  # of what was read last, since a reply's topic may be split between two reads
        level_4_clean_session_no_keepalive = b"\x04\x02\x00\x00"
        self.send(_packet(_CONNECT, _text(b"MQTT") + level_4_clean_session_no_keepalive + _text(b"")))
        self._socket.recv(4)  # CONNACK
        packet_id = b"\x00\x01"
        qos_0 = b"\x00"
        self.send(_packet(_SUBSCRIBE, packet_id + _text(topics.encode()) + qos_0))
        self._socket.recv(5)  # SUBACK

    def close(self) -> None:
        self._socket.close()

    def send(self, packets: bytes) -> None:
        self._socket.sendall(packets)

    def next_payload(self) -> bytes:
        """Of a JSON message that comes by itself, as a retained one does."""
        data = b""
        while not data.endswith(b"}"):
            if not (more := self._read(_PATIENCE)):
                raise SystemExit("The broker has no such message.")
            data += more
        return data[data.index(b'{"') :]

    def count_replies(self, timeout: float) -> int:
        """How many have come since the last look. It waits `timeout` seconds for any bytes at all."""
        data = self._tail + self._read(timeout)
        self._tail = data[1 - len(_REPLY) :]
        return data.count(_REPLY)

    def discard_replies(self, quiet: float = 0.3) -> None:
        """Until none has come for `quiet` seconds."""
        while self._read(quiet):
            pass

    def pour(self, packets: Sequence[bytes], times: int) -> None:
        """Send as fast as the broker takes them, whether or not they are answered."""
        blocks = [b"".join(packets[start : start + 100]) for start in range(0, len(packets), 100)]
        for block in blocks * times:
            self.send(block)
            self.discard_replies(quiet=0)
        self.discard_replies(quiet=4)  # longer than a window

    def rate(self, packet_at: Callable[[int], bytes], count: int) -> float:
        """Replies a second, when the next messages go as soon as there is room. Every message must be answered."""
        sent = 0
        answered = 0
        start = time.perf_counter()
        replied_at = start
        while answered < count:
            allowed = min(answered + _IN_FLIGHT, count)
            self.send(b"".join(map(packet_at, range(sent, allowed))))
            sent = allowed
            if replies := self.count_replies(_PATIENCE):
                answered += replies
                replied_at = time.perf_counter()
            elif time.perf_counter() - replied_at >= _PATIENCE:
                raise SystemExit(f"Only {answered} of {sent} messages were answered.")
        return count / (replied_at - start)

    def latencies(self, payloads: Sequence[bytes], seconds: float, rate: float = 1000) -> list[float]:
        """Milliseconds from each send to its reply. A scan's `time` is its number, which the reply repeats."""
        count = int(seconds * rate)
        sent_at: list[float] = []
        delays: list[float] = []
        unread = b""
        start = time.perf_counter()
        while len(delays) < count:
            now = time.perf_counter()
            if now > start + seconds + _PATIENCE:
                raise SystemExit(f"Only {len(delays)} of {count} messages were answered.")
            number = len(sent_at)
            until_next = start + number / rate - now if number < count else _PATIENCE
            if until_next <= 0:
                fields = payloads[number % len(payloads)].removeprefix(b"{")
                sent_at.append(now)
                self.send(scan_packet(f"tag{number % DEVICES}", b'{"time":%d.0,%s' % (number, fields)))
                continue
            unread += self._read(until_next)
            now = time.perf_counter()
            replies = list(_REPLY_NUMBER.finditer(unread))
            delays += [1000 * (now - sent_at[int(reply[1])]) for reply in replies]
            if replies:
                unread = unread[replies[-1].end() :]
        return delays

    def _read(self, timeout: float) -> bytes:
        readable, _, _ = select.select([self._socket], [], [], timeout)
        return self._socket.recv(2**20) if readable else b""
