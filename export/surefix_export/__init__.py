"""Writes ONNX graphs and bundles for `surefix export`. It has no public names."""
