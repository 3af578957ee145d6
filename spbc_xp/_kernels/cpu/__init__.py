"""Numba kernels. Each SIMD lane carries one spectrum."""
