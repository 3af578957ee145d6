"""Forward plus backward in torch, against plain torch with a dense Cholesky."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch

import spbc_xp as sx

from .harness import agree, heading, ratio, standard_batch, timed


def dense_eilers(x: Any, penalty: Any) -> Any:
    return torch.cholesky_solve(x.T, torch.linalg.cholesky(torch.eye(len(penalty)) + penalty)).T


def dense_asls(x: Any, penalty: Any, passes: Any) -> Any:
    """The weights are found without a graph, and each spectrum takes as many passes as ours."""
    baselines = []
    for row, count in zip(x, passes, strict=True):
        h = torch.ones_like(row)
        for _ in range(count):
            factor = torch.linalg.cholesky(penalty + torch.diag(h))
            z = torch.cholesky_solve((h * row)[:, None], factor)[:, 0]
            h = torch.where(row > z, 0.01, 0.99).to(row.dtype)
        baselines.append(z)
    return torch.stack(baselines)


def there_and_back(layer: Any, x: Any) -> Any:
    x = x.detach().requires_grad_()
    z = layer(x)
    return z.detach(), torch.autograd.grad(z.square().sum() / 2, x)[0]


def run() -> None:
    torch.set_num_threads(1)
    x = torch.tensor(standard_batch(256, 1024)[0], dtype=torch.float32)
    D = torch.diff(torch.eye(1024), n=2, dim=0)
    # A dense float32 Cholesky is wrong at the default lam, so both sides get one that it can do.
    lam = 1e2
    penalty, passes = lam * D.T @ D, sx.asls(x, lam=lam).n_iter.tolist()
    heading("Forward plus backward in torch: 256 x 1024 float32, lam 100, one thread")
    for name, dense, target in (
        ("eilers", partial(dense_eilers, penalty=penalty), 5),
        ("asls", partial(dense_asls, penalty=penalty, passes=passes), 100),
    ):
        method = partial(getattr(sx, name), lam=lam)
        ours, found = timed(partial(there_and_back, lambda x, f=method: f(x).baseline, x))
        theirs, expected = timed(partial(there_and_back, dense, x))
        for a, b in zip(found, expected, strict=True):
            agree((a - b).abs().median(), 0, 1e-3, x.numpy())
        ratio(f"Dense Cholesky / `{name}`", theirs, ours, least=target)
