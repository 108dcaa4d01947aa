"""Runs a bundle's ONNX graphs: on onnxruntime where it can be imported, and on NumPy elsewhere.

`graph` chooses between the two. The NumPy side reads a file with `protobuf` and `onnx_file`, checks it and turns it
into steps with `operators` and `products`, and runs those in `interpreter`. `allowance` says how far they differ.
"""
