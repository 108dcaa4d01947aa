"""Reads a zip file's members, and the NumPy arrays in them, without trusting any size that the file declares.

Everything here raises ValueError, with a reason that fits into "is damaged (...)".
"""

import io
import math
import shutil
import zipfile
from tokenize import TokenError

import numpy as np

from surefix._base import Array

MAX_MEMBERS = 1000  # a bundle has about 30, and one for each fold
_DIRECTORY_ENTRY = b"PK\x01\x02"
_LONGEST_AXIS = 2**26  # an empty array takes no bytes, so its bytes do not bound its other axes
_PLAIN_KINDS = "biufU"  # booleans, integers, floats and text


def open_archive(content: bytes) -> zipfile.ZipFile:
    """Open the bytes of a zip file whose members can all be unpacked a piece at a time."""
    # zipfile builds an object for every directory entry before anything can be checked.
    if content.count(_DIRECTORY_ENTRY) > MAX_MEMBERS:
        raise ValueError(f"it has more than {MAX_MEMBERS:,} members")
    archive = zipfile.ZipFile(io.BytesIO(content))
    for member in archive.infolist():
        # zipfile unpacks bzip2 and LZMA with no bound on what a few bytes may become.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{member.filename!r} is compressed by another method than deflate")
    return archive


def read_member(archive: zipfile.ZipFile, name: str, limit: int) -> io.BytesIO:
    """Return the content of a member that declares at most `limit` bytes. No more than it declares is unpacked."""
    if archive.getinfo(name).file_size > limit:
        raise ValueError(f"{name} is larger than the limit of {limit / 2**20:g} MB")
    content = io.BytesIO()
    with archive.open(name) as member:
        # The member is copied in pieces. A single read would unpack the whole stream before checking its declared size.
        shutil.copyfileobj(member, content)
    content.seek(0)
    return content


def load_array(content: io.BytesIO, name: str) -> Array:
    """Return the array in a .npy file. Its shape is checked against its bytes before any memory is taken for it."""
    if np.lib.format.read_magic(content) != (1, 0):
        raise ValueError(f"{name} is in an unknown version of the .npy format")
    try:
        shape, _, dtype = np.lib.format.read_array_header_1_0(content)
    except (SyntaxError, TokenError, TypeError, MemoryError):  # the header is parsed as a Python literal
        raise ValueError(f"{name} has an unreadable header") from None
    if dtype.kind not in _PLAIN_KINDS or not dtype.itemsize:
        raise ValueError(f"{name} holds neither numbers nor text")
    header_bytes = content.tell()
    data_bytes = content.seek(0, io.SEEK_END) - header_bytes
    if not all(0 <= axis <= _LONGEST_AXIS for axis in shape) or math.prod(shape) * dtype.itemsize != data_bytes:
        raise ValueError(f"{name} declares the shape {shape}, and holds {data_bytes:,} bytes")
    content.seek(0)
    array = np.asarray(np.load(content, allow_pickle=False))
    # These are counts and indices, which NumPy on a 32-bit machine refuses as 64-bit numbers.
    return array.astype(np.intp, copy=False) if array.dtype == np.int64 else array
