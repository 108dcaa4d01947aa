"""Checks that an upload is a whole PNG or JPEG of a sane size. No pixel is decoded: a gateway has no image library."""

import hashlib
import struct
import zlib

from surefix._base import InputError
from surefix._geometry import image_type
from surefix_calibrator._setup.journal import Picture

_MOST_PIXELS = 50_000_000  # a phone's camera; a browser needs four bytes for each
_SHORTEST_SIDE = 16  # pixels
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_JPEG_FRAMES = (0xC0, 0xC1, 0xC2)  # baseline, extended and progressive: those that browsers show
_JPEG_SCAN = 0xDA
_JPEG_END = b"\xff\xd9"


def checked_picture(content: bytes) -> Picture:
    """Return the image's size, and a file name that comes from its content alone. Raises InputError."""
    is_png = image_type(content, "The plan") == "image/png"
    try:
        width, height = _png_size(content) if is_png else _jpeg_size(content)
    except (ValueError, struct.error):
        raise InputError("The plan's image is damaged or cut short. Save it again as PNG or JPEG.") from None
    if min(width, height) < _SHORTEST_SIDE or width * height > _MOST_PIXELS:
        raise InputError(
            f"The plan is {width:,} by {height:,} pixels. It needs at least {_SHORTEST_SIDE} each way, and at most "
            f"{_MOST_PIXELS // 10**6} million in all."
        )
    name = f"plan-{hashlib.sha256(content).hexdigest()[:12]}.{'png' if is_png else 'jpg'}"
    return Picture(name, width, height)


def _png_size(content: bytes) -> tuple[int, int]:
    """Return the width and the height. Every chunk's checksum must hold, from the header to the end."""
    if not content.startswith(_PNG_SIGNATURE):
        raise ValueError
    kinds: list[bytes] = []
    offset = len(_PNG_SIGNATURE)
    while kinds[-1:] != [b"IEND"]:
        # A chunk has 4 bytes of length, 4 of kind, its data, and a 4-byte checksum of the kind and the data.
        length, kind = struct.unpack_from(">I4s", content, offset)
        end = offset + 8 + length
        (checksum,) = struct.unpack_from(">I", content, end)
        if zlib.crc32(content[offset + 4 : end]) != checksum:
            raise ValueError
        kinds.append(kind)
        offset = end + 4
    if kinds[0] != b"IHDR" or b"IDAT" not in kinds:
        raise ValueError
    width, height = struct.unpack_from(">II", content, len(_PNG_SIGNATURE) + 8)
    return width, height


def _jpeg_size(content: bytes) -> tuple[int, int]:
    """Return the width and the height. The segments must lead through a frame header to a scan that ends."""
    size = None
    # Skip the 2-byte start marker. Each segment then begins with 0xFF, a marker byte and a 2-byte length.
    offset = 2
    while True:
        lead, marker, length = struct.unpack_from(">BBH", content, offset)
        if lead != 0xFF:
            raise ValueError
        if marker == _JPEG_SCAN:
            break
        if marker in _JPEG_FRAMES:
            # The size follows those 4 bytes and 1 byte of sample precision.
            height, width = struct.unpack_from(">HH", content, offset + 5)
            size = (width, height)
        is_padding = marker == 0xFF
        offset += 1 if is_padding else 2 + length
    if size is None or content.find(_JPEG_END, offset) < 0:
        raise ValueError
    return size
