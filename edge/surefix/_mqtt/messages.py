"""Defines the form of the messages that are sent to a broker and received from it."""

from collections.abc import Callable

Outgoing = tuple[str, bytes, bool]  # topic, payload, retained
Deliver = Callable[[str, bytes, bool], None]  # is called with a received message's topic, payload and retained flag

MAX_PAYLOAD = 32 * 1024  # bytes; a scan of a thousand receivers fits
