"""What torch, JAX and ONNX need in a form of their own."""
