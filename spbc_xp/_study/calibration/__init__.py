"""From spectra and targets to predictions, by a weighted bank of treatments."""
