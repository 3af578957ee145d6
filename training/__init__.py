"""Makes the weights of `spbc_xp.auto`, from simulations alone. Run `nox -s train`."""
