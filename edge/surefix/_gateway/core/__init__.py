"""The gateway without I/O or a wall clock: messages and times go in, and messages come out."""

from surefix._gateway.core.carried_faults import with_carried_faults
from surefix._gateway.core.certificate_state import CertificateState
from surefix._gateway.core.clutter import is_bulky, without_clutter
from surefix._gateway.core.gateway import MAX_OPEN_READINGS, MAX_OPEN_WINDOWS, Gateway
from surefix._gateway.core.judge import Judge
from surefix._gateway.core.labels import LabelBook, LabelRecord, Place
from surefix._gateway.core.pipeline import Pipeline
from surefix._gateway.core.sampling import POOL_SECONDS, POOL_SIZE, unpack_scans

__all__ = [
    "MAX_OPEN_READINGS",
    "MAX_OPEN_WINDOWS",
    "POOL_SECONDS",
    "POOL_SIZE",
    "CertificateState",
    "Gateway",
    "Judge",
    "LabelBook",
    "LabelRecord",
    "Pipeline",
    "Place",
    "is_bulky",
    "unpack_scans",
    "with_carried_faults",
    "without_clutter",
]
