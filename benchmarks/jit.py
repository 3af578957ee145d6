"""asls under jax.jit on the CPU."""

from __future__ import annotations

import os

from .harness import agree, heading, ratio, standard_batch, timed
from .reweighting import looped


def run() -> None:
    pinned = hasattr(os, "sched_setaffinity")
    if pinned:  # XLA has no thread setting, so both sides get one core
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    import jax

    import spbc_xp as sx

    jax.config.update("jax_enable_x64", True)
    X = standard_batch()[0]
    x = jax.device_put(X, jax.devices("cpu")[0])
    theirs, expected = timed(lambda: looped("asls", X))
    heading(
        f"Under jax.jit on the CPU: 4096 x 700 float64, {'one core' if pinned else 'all cores'}"
    )
    for engine, target in (("auto", 3), ("portable", 0.2)):
        compiled = jax.jit(lambda x, engine=engine: sx.asls(x, engine=engine, workers=1).baseline)
        ours, z = timed(lambda compiled=compiled: compiled(x).block_until_ready())
        agree(abs(z - expected).mean(), 0, 1e-6, X)
        ratio(f'pybaselines / `asls`, `engine="{engine}"`', theirs, ours, least=target)
