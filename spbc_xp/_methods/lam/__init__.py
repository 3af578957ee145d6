"""Choosing lam from a sweep."""
