"""Runs an exported ONNX graph, and stamps a certificate into one without the onnx package.

Protobuf merges messages that are joined end to end. A graph is therefore stored as a fixed body
and a short stamp that adds λ̂ and the certificate, and a gateway can write a new stamp by itself.
"""

import struct

import msgspec
import numpy as np
import onnxruntime

from surefix._arrays import Floats
from surefix._certificate import Certificate
from surefix._varint import varint

LAMBDA_NAME = "lambda_hat"
BATCH = 128
_VECTOR_ROWS = 4


class Graph:
    def __init__(self, model: bytes) -> None:
        options = onnxruntime.SessionOptions()
        # Spare threads would spin on the cores that the broker and the network loop need.
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.enable_mem_pattern = options.enable_cpu_mem_arena = False
        options.log_severity_level = 4
        self._session = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
        # The session keeps a whole copy of the model, only to fall back to another provider.
        self._session.disable_fallback()
        self._session._model_bytes = None

    def run(self, rssi: Floats, *outputs: str) -> list[Floats]:
        """The named outputs for (scans, receivers) float32 dBm."""
        if len(rssi) <= BATCH:
            # Rows left over from a vector's width take another code path, whose last digit can differ.
            # Padded, a scan gets the same fix whatever batch it is in.
            padded = np.concatenate([rssi, rssi[:1].repeat(-len(rssi) % _VECTOR_ROWS, axis=0)])
            return [output[: len(rssi)] for output in self._session.run(outputs, {"rssi": padded})]
        parts = [self.run(rssi[start : start + BATCH], *outputs) for start in range(0, len(rssi), BATCH)]
        return [np.concatenate(column) for column in zip(*parts, strict=True)]


def stamp(lambda_hat: float, certificate: Certificate | None = None) -> bytes:
    """The bytes that complete a graph's body. Field numbers are those of onnx.proto."""
    is_double = b"\x10\x0b"
    tensor = is_double + _field(8, LAMBDA_NAME.encode()) + _field(9, struct.pack("<d", lambda_hat))
    metadata = _field(1, b"certificate") + _field(2, msgspec.json.encode(certificate))
    return _field(7, _field(5, tensor)) + _field(14, metadata)


def _field(number: int, content: bytes) -> bytes:
    return varint(number << 3 | 2) + varint(len(content)) + content
