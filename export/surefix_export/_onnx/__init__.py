"""Writes trained models as ONNX graphs."""

from surefix_export._onnx.graphs import labeller_graph, model_body

__all__ = ["labeller_graph", "model_body"]
