"""Stamps a certificate into an ONNX graph without the onnx package.

Protobuf merges messages that are joined end to end. A graph is therefore stored as a fixed body
and a short stamp that adds λ̂ and the certificate, and a gateway can write a new stamp by itself.
"""

import math
import struct

from surefix._base import varint
from surefix._bundle.certificate import Certificate, canonical_json

LAMBDA_NAME = "lambda_hat"


def stamp(lambda_hat: float, certificate: Certificate | None = None) -> bytes:
    """The bytes that complete a graph's body. Field numbers are those of onnx.proto."""
    if certificate and certificate.labels_needed:
        # Stock onnxruntime has no field that says "not certified", so it gets neither a radius nor a certificate.
        return stamp(math.nan)
    is_double = b"\x10\x0b"
    tensor = is_double + _field(8, LAMBDA_NAME.encode()) + _field(9, struct.pack("<d", lambda_hat))
    metadata = _field(1, b"certificate") + _field(2, canonical_json(certificate) if certificate else b"null")
    return _field(7, _field(5, tensor)) + _field(14, metadata)


def _field(number: int, content: bytes) -> bytes:
    return varint(number << 3 | 2) + varint(len(content)) + content
