"""Writing a model's prediction as an ONNX file."""
