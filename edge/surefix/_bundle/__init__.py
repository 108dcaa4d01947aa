"""The bundle: its archive, the settings, certificate and labels in it, and the running of its graphs."""

from surefix._bundle.archive import MAX_BUNDLE_BYTES, pack_bundle, read_bundle, unpack_bundle, write_bundle
from surefix._bundle.bundle import Bundle
from surefix._bundle.certificate import (
    FORMAT_VERSION,
    Certificate,
    percent,
    scaled,
    signed,
    why_uncertified,
    widened,
    with_single_threshold,
)
from surefix._bundle.habits import DateOrder, Pairs, TableHabits
from surefix._bundle.labels import Calibration, HeldOut
from surefix._bundle.runtime.allowance import numpy_allowance
from surefix._bundle.runtime.graph import BATCH, Graph, Runtime, choose_runtime
from surefix._bundle.runtime.onnx_file import INPUT_NAME, OPSET
from surefix._bundle.settings import Settings
from surefix._bundle.stamp import LAMBDA_NAME, stamp

__all__ = [
    "BATCH",
    "FORMAT_VERSION",
    "INPUT_NAME",
    "LAMBDA_NAME",
    "MAX_BUNDLE_BYTES",
    "OPSET",
    "Bundle",
    "Calibration",
    "Certificate",
    "DateOrder",
    "Graph",
    "HeldOut",
    "Pairs",
    "Runtime",
    "Settings",
    "TableHabits",
    "choose_runtime",
    "numpy_allowance",
    "pack_bundle",
    "percent",
    "read_bundle",
    "scaled",
    "signed",
    "stamp",
    "unpack_bundle",
    "why_uncertified",
    "widened",
    "with_single_threshold",
    "write_bundle",
]
