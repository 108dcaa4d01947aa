"""Small tools that know nothing of positioning: errors, array types, careful file access, TOML, secrets, free
memory, a bounded table and a rate limit.
"""

from surefix._base.arrays import Array, Bools, Floats, Ints
from surefix._base.errors import BundleError, InputError, SurefixError
from surefix._base.files import check_writable, read_limited, write_atomically
from surefix._base.lru import SegmentedLru
from surefix._base.memory import free_memory
from surefix._base.secrets import read_secret
from surefix._base.token_bucket import TokenBucket
from surefix._base.toml import read_toml, to_record
from surefix._base.varint import varint

__all__ = [
    "Array",
    "Bools",
    "BundleError",
    "Floats",
    "InputError",
    "Ints",
    "SegmentedLru",
    "SurefixError",
    "TokenBucket",
    "check_writable",
    "free_memory",
    "read_limited",
    "read_secret",
    "read_toml",
    "to_record",
    "varint",
    "write_atomically",
]
