"""Numba kernels for NumPy arrays and torch tensors on the CPU."""
