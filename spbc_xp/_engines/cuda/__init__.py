"""CUDA kernels for CuPy arrays and torch CUDA tensors."""
