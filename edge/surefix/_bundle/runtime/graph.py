"""Runs an exported ONNX graph."""

import numpy as np
import onnxruntime

from surefix._base import Floats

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
