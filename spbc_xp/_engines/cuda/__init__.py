"""CUDA kernels for CuPy, torch and JAX arrays."""
