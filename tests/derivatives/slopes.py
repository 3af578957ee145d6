"""Gradients in torch and JAX, and their check against finite differences of the NumPy result."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch


def gradients(library, function, inputs, probe):
    if library == "jax":
        loss = jax.grad(lambda args: jnp.sum(function(*args).corrected * probe))
        return [np.asarray(g) for g in jax.jit(loss)([jnp.asarray(v) for v in inputs])]
    tensors = [torch.tensor(v, requires_grad=True) for v in inputs]
    loss = (function(*tensors).corrected * torch.tensor(probe)).sum()
    return [g.numpy() for g in torch.autograd.grad(loss, tensors)]


def check(library, function, *inputs, step=1e-6, tolerance=1e-5):
    rng = np.random.default_rng(0)
    probe = rng.normal(size=function(*inputs).baseline.shape)
    for i, gradient in enumerate(gradients(library, function, inputs, probe)):
        for _ in range(2):
            change = step * rng.normal(size=np.shape(inputs[i])) * np.abs(inputs[i]).mean()
            up, down = (
                function(*inputs[:i], inputs[i] + sign * change, *inputs[i + 1 :]).corrected
                for sign in (1, -1)
            )
            expected = np.sum((up - down) * probe) / 2
            assert np.sum(gradient * change) == pytest.approx(expected, rel=tolerance, abs=1e-12)


@contextlib.contextmanager
def saved_for_backward():
    """Lists the size of each tensor that torch keeps for a gradient."""
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.numel()) or t, lambda t: t
    ):
        yield sizes
