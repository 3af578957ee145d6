"""Python that writes machine code as it runs, which compiles far faster than Numba's own."""
