"""Reads protobuf's wire format, without a schema and without copying.

The bytes may be anything. Every fault in them is a GraphError, and the work is bounded by a count of fields.
"""

from collections import defaultdict
from collections.abc import Iterable

_VARINT = 0
_LENGTH_DELIMITED = 2
_FIXED_SIZES = {1: 8, 5: 4}  # bytes, by wire type
_LONGEST_VARINT = 10  # bytes, which hold 64 bits
_LONGEST_TEXT = 256  # bytes; only names are read as text
_FEW_FIELDS = 128


class GraphError(ValueError):
    """Raised for a graph that is malformed, is too large, or uses what the NumPy runtime does not have."""


class Message:
    """Gives access to one protobuf message's fields, by their numbers. Its bytes are `parts` joined end to end."""

    def __init__(self, parts: Iterable[memoryview], most_fields: int = _FEW_FIELDS) -> None:
        self._fields: defaultdict[int, list[int | memoryview]] = defaultdict(list)
        count = 0
        for part in parts:
            offset = 0
            while offset < len(part):
                count += 1
                if count > most_fields:
                    raise GraphError(f"a part of it has more than the limit of {most_fields:,} fields")
                offset = self._read_field(part, offset)

    def has(self, number: int) -> bool:
        """Return whether the field occurs at all."""
        return bool(self._fields[number])

    def blobs(self, number: int) -> list[memoryview]:
        """Return each occurrence of a field of bytes, text or messages."""
        values = self._fields[number]
        blobs = [value for value in values if isinstance(value, memoryview)]
        if len(blobs) != len(values):
            raise GraphError(f"field {number} holds a number where bytes belong")
        return blobs

    def blob(self, number: int) -> memoryview:
        """Return the field's last occurrence, which is the one that counts. It is empty if there is none."""
        blobs = self.blobs(number)
        return blobs[-1] if blobs else memoryview(b"")

    def texts(self, number: int) -> list[str]:
        """Return each occurrence of a text field."""
        return [_as_text(blob) for blob in self.blobs(number)]

    def text(self, number: int) -> str:
        """Return a text field's last occurrence, or an empty string."""
        return _as_text(self.blob(number))

    def integers(self, number: int) -> list[int]:
        """Return a short repeated int64 field, packed or not."""
        integers = []
        for value in self._fields[number]:
            if isinstance(value, int):
                integers.append(value)
            else:
                integers.extend(_unpacked(value))
        return integers

    def integer(self, number: int) -> int:
        """Return an integer field's last occurrence, or 0 if there is none."""
        integers = self.integers(number)
        return integers[-1] if integers else 0

    def message(self, number: int, most_fields: int = _FEW_FIELDS) -> "Message":
        """Return a single message, merged from all its occurrences."""
        return Message(self.blobs(number), most_fields)

    def messages(self, number: int) -> list["Message"]:
        """Return each occurrence of a repeated message."""
        return [Message([blob]) for blob in self.blobs(number)]

    def _read_field(self, data: memoryview, offset: int) -> int:
        """Keep the field at `offset`, and give the offset of the next."""
        key, offset = _read_varint(data, offset)
        number, wire_type = divmod(key, 8)  # the lowest three bits are the wire type
        if number <= 0:
            raise GraphError("it is not protobuf: a field has no number")
        if wire_type == _VARINT:
            value, offset = _read_varint(data, offset)
            self._fields[number].append(value)
            return offset
        if wire_type == _LENGTH_DELIMITED:
            size, offset = _read_varint(data, offset)
        elif wire_type in _FIXED_SIZES:
            size = _FIXED_SIZES[wire_type]
        else:
            raise GraphError(f"it is not protobuf: a field has wire type {wire_type}")
        if not 0 <= size <= len(data) - offset:
            raise GraphError("it is cut short inside a field")
        # ONNX has fixed-size fields only for values that no bundle uses, so they are skipped.
        if wire_type == _LENGTH_DELIMITED:
            self._fields[number].append(data[offset : offset + size])
        return offset + size


def _read_varint(data: memoryview, offset: int) -> tuple[int, int]:
    """Return the signed 64-bit number at `offset`, and the offset after it."""
    value = 0
    for place, byte in enumerate(data[offset : offset + _LONGEST_VARINT]):
        # Each byte holds seven bits, the lowest first. The top bit is set on every byte but the last.
        value |= (byte & 0x7F) << (7 * place)
        if byte < 0x80:
            signed = (value + 2**63) % 2**64 - 2**63  # two's complement
            return signed, offset + place + 1
    raise GraphError("it is cut short or damaged inside a number")


def _unpacked(data: memoryview) -> list[int]:
    """Return the numbers of a packed field, which holds varints one after another."""
    if len(data) > _FEW_FIELDS:
        raise GraphError(f"a list of numbers is longer than the limit of {_FEW_FIELDS} bytes")
    integers = []
    offset = 0
    while offset < len(data):
        value, offset = _read_varint(data, offset)
        integers.append(value)
    return integers


def _as_text(blob: memoryview) -> str:
    """Decode a name from UTF-8. Raises GraphError if it is too long or is not UTF-8."""
    if len(blob) > _LONGEST_TEXT:
        raise GraphError(f"a name is longer than the limit of {_LONGEST_TEXT} bytes")
    try:
        return str(blob, "utf-8")
    except UnicodeDecodeError:
        raise GraphError("a name is not UTF-8") from None
