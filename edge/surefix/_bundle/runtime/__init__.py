"""Runs a bundle's ONNX graphs."""
