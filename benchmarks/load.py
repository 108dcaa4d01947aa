"""A load generator that speaks just enough MQTT. Through paho it would be slower than what it measures."""

import re
import select
import socket
import time
from collections.abc import Callable

from surefix._base import varint

_PATIENCE = 10.0
_REPLY = b"surefix/positions/"


def _packet(kind: int, body: bytes) -> bytes:
    return bytes([kind]) + varint(len(body)) + body


def _text(text: bytes) -> bytes:
    return len(text).to_bytes(2) + text


def scan_packet(device: str, payload: bytes) -> bytes:
    return _packet(0x30, _text(f"surefix/scans/{device}".encode()) + payload)


def reading_packet(receiver: str, device: str) -> bytes:
    return _packet(
        0x30, _text(f"surefix/readings/{receiver}".encode()) + b'{"device":"%s","rssi":-70}' % device.encode()
    )


class Load:
    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.sendall(_packet(0x10, _text(b"MQTT") + b"\x04\x02\x00\x00" + _text(b"")))
        self._socket.recv(4)
        self._socket.sendall(_packet(0x82, b"\x00\x01" + _text(_REPLY + b"+") + b"\x00"))
        self._socket.recv(5)

    def close(self) -> None:
        self._socket.close()

    def _read(self, timeout: float) -> bytes:
        return self._socket.recv(2**20) if select.select([self._socket], [], [], timeout)[0] else b""

    def answers(self, packet: bytes, timeout: float) -> bool:
        self._socket.sendall(packet)
        return bool(self._read(timeout))

    def discard_replies(self, quiet: float = 0.3) -> None:
        while self._read(quiet):
            pass

    def pour(self, packets: list[bytes], times: int) -> None:
        """Send as fast as the broker takes them, whether or not they are answered."""
        blocks = [b"".join(packets[start : start + 100]) for start in range(0, len(packets), 100)]
        for block in blocks * times:
            self._socket.sendall(block)
            while self._read(0):
                pass
        self.discard_replies(quiet=4)  # longer than a window

    def rate(self, packet_at: Callable[[int], bytes], count: int, in_flight: int = 800) -> float:
        """Replies a second, with at most `in_flight` unanswered. Every message must be answered."""
        sent = answered = 0
        tail, start = b"", time.perf_counter()
        while answered < count:
            until = min(answered + in_flight, count)
            self._socket.sendall(b"".join(map(packet_at, range(sent, until))))
            sent = max(sent, until)
            if not (data := self._read(_PATIENCE)):
                raise SystemExit(f"Only {answered} of {sent} messages were answered.")
            answered += (tail + data).count(_REPLY)
            tail = (tail + data)[1 - len(_REPLY) :]
        return count / (time.perf_counter() - start)

    def latencies(self, payloads: list[bytes], devices: int, seconds: float, rate: float = 1000) -> list[float]:
        """Milliseconds from each send to its reply. Each scan's `time` is its number."""
        count, start, pending = int(seconds * rate), time.perf_counter(), b""
        sent_at: list[float] = []
        delays: list[float] = []
        while len(delays) < count:
            now = time.perf_counter()
            if now > start + seconds + _PATIENCE:
                raise SystemExit(f"Only {len(delays)} of {count} messages were answered.")
            number = len(sent_at)
            if number < count and now >= start + number / rate:
                sent_at.append(now)
                payload = b'{"time":%d.0,' % number + payloads[number % len(payloads)][1:]
                self._socket.sendall(scan_packet(f"tag{number % devices}", payload))
                continue
            pending += self._read(max(start + number / rate - now, 0) if number < count else 0.1)
            now, end = time.perf_counter(), 0
            for match in re.finditer(rb'"time":(\d+)\.0,', pending):
                delays.append(1000 * (now - sent_at[int(match[1])]))
                end = match.end()
            pending = pending[end:]
        return delays
