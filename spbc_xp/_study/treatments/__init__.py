"""Chains of steps that prepare spectra for a regression: how they are written, and run."""
