"""Finding spectra in a grid of cells, whether it came from text or from a sheet."""
