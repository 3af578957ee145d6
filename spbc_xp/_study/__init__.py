"""Measuring what a correction does for a calibration."""
