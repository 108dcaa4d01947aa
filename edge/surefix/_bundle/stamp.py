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
    """Return the bytes to append to a graph's body, which set its threshold λ̂ and attach the certificate."""
    if certificate and certificate.labels_needed:
        # Someone who runs the graph on plain onnxruntime has no output that says "not certified". So a graph that is
        # not certified yet gets a NaN threshold, which gives no radius, and carries no certificate.
        return stamp(math.nan)
    # The field numbers are those of onnx.proto.
    is_double = b"\x10\x0b"  # TensorProto.data_type
    name = _field(8, LAMBDA_NAME.encode())
    raw_data = _field(9, struct.pack("<d", lambda_hat))
    initializer = _field(5, is_double + name + raw_data)
    graph = _field(7, initializer)

    key = _field(1, b"certificate")
    value = _field(2, canonical_json(certificate) if certificate else b"null")
    metadata = _field(14, key + value)
    return graph + metadata


def _field(number: int, content: bytes) -> bytes:
    """Encode one length-delimited protobuf field."""
    return varint(number << 3 | 2) + varint(len(content)) + content
