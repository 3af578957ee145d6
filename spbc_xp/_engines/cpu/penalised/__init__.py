"""The kernels of the penalised methods. They are traced, with a spectrum in each lane."""
