"""The bundle: its archive, the settings and the certificate in it, and the running of its graphs."""

from surefix._bundle.archive import Bundle, Calibration, read_bundle, write_bundle
from surefix._bundle.certificate import Certificate, percent
from surefix._bundle.runtime.graph import BATCH, Graph
from surefix._bundle.settings import Settings
from surefix._bundle.stamp import LAMBDA_NAME, stamp

__all__ = [
    "BATCH",
    "LAMBDA_NAME",
    "Bundle",
    "Calibration",
    "Certificate",
    "Graph",
    "Settings",
    "percent",
    "read_bundle",
    "stamp",
    "write_bundle",
]
