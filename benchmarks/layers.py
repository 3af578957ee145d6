"""The layers: forward plus backward against the forward pass alone, and ONNX."""

from __future__ import annotations

import logging
import tempfile
import time
from functools import partial
from typing import Any

import onnxruntime
import torch

import spbc_xp as sx

from .harness import agree, heading, raced, ratio, report, standard_batch, timed


def without_gradient(layer: Any, x: Any) -> Any:
    with torch.no_grad():
        return layer(x)


def with_gradients(layer: Any, x: Any, upstream: Any) -> Any:
    x = x.detach().requires_grad_()
    corrected = layer(x)
    torch.autograd.grad(corrected, [x, layer.log_lam], upstream)
    return corrected.detach()


def against_forward(batches: dict[str, Any]) -> None:
    heading("Forward plus backward, by X and lam / forward alone: 256 x 1024 float32, one thread")
    cases = [(method, "auto") for method in ("eilers", "asls", "airpls", "psalsa", "arpls")]
    for method, gradient in [*cases, ("psalsa", "implicit"), ("arpls", "implicit")]:
        options = {} if gradient == "auto" else {"gradient": gradient}
        layer = sx.nn.BaselineCorrection(method, learn_lam=True, **options)
        for name, x in batches.items():
            jobs = partial(with_gradients, layer, x, x - 1), partial(without_gradient, layer, x)
            (both, found), (forward, expected) = raced(*jobs)
            agree(found, expected, 1e-6, x.numpy())
            ratio(f"`{method}`, {gradient}, {name}", both, forward, most=5)


def in_onnx_runtime(x: Any) -> None:
    heading("ONNX Runtime / the layer in torch: 1024 channels in float32, one thread")
    logging.disable(logging.WARNING)
    settings, batch = onnxruntime.SessionOptions(), [{0: torch.export.Dim("batch")}]
    settings.intra_op_num_threads = 1
    for method in ("eilers", "asls", "arpls"):
        layer, start = sx.nn.BaselineCorrection(method).eval(), time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            file = f"{folder}/layer.onnx"
            options = {"input_names": ["x"], "dynamic_shapes": batch, "verbose": False}
            torch.onnx.export(layer, (x[:2],), file, **options)
            report(f"Exporting `{method}`", time.perf_counter() - start, " s")
            session = onnxruntime.InferenceSession(file, settings)
        for rows in (x[:1], x[:32]):
            theirs, (found,) = timed(partial(session.run, None, {"x": rows.numpy()}))
            ours, expected = timed(partial(layer, rows))
            agree(found, expected, 1e-4 if method == "eilers" else 1e-2)
            ratio(f"`{method}`, a batch of {len(rows)}", theirs, ours)
        report(f"`{method}`, largest difference", abs(found - expected.numpy()).max(), "")


def run() -> None:
    torch.set_num_threads(1)
    x = torch.tensor(standard_batch(256, 1024)[0], dtype=torch.float32)
    simulated = torch.tensor(sx.datasets.simulate(256, 1024).spectra, dtype=torch.float32)
    against_forward({"cookie": x, "simulated": simulated})
    in_onnx_runtime(x)
