"""Choosing lam, and measuring what a correction does for a calibration."""
