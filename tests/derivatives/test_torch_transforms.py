import numpy as np
import pytest
import torch

import spbc_xp as sx
from tests.references import assert_close, peaks, uneven

X, A = (torch.tensor(v) for v in peaks(6, 40))
EXCLUDE = torch.arange(40) == 7
POSITIONS = torch.tensor(uneven(40))
LAM = torch.tensor([1e2, 1e3], dtype=torch.float64)
CALLS = {
    "eilers": lambda x, a, lam: sx.eilers(x, lam=lam),
    "asls": lambda x, a, lam: sx.asls(x, lam=lam, exclude=EXCLUDE),
    "uneven": lambda x, a, lam: sx.asls(
        x, lam=lam, positions=POSITIONS, stiffness=a[:, None] + EXCLUDE, breaks=[15]
    ),
    "spbcn": lambda x, a, lam: sx.spbcn(x, a, lam=lam),
    "spbci": lambda x, a, lam: sx.spbci(x, a, lam=lam[0]),
}


class Wrapped(torch.nn.Module):
    def __init__(self, call):
        super().__init__()
        self.call = call

    def forward(self, x, a, lam):
        return self.call(x, a, lam)


def value_and_gradients(call):
    inputs = [v.clone().requires_grad_() for v in (X, A, LAM)]
    corrected = call(*inputs).corrected
    found = torch.autograd.grad(corrected.square().sum(), inputs, materialize_grads=True)
    return corrected.detach(), *found


@pytest.fixture(params=CALLS)
def call(request):
    torch.compiler.reset()
    return CALLS[request.param]


def test_compile(call):
    compiled = torch.compile(call, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(value_and_gradients(compiled), value_and_gradients(call))


def test_compile_with_inductor():
    compiled = torch.compile(CALLS["asls"], fullgraph=True)
    torch.testing.assert_close(value_and_gradients(compiled), value_and_gradients(CALLS["asls"]))


def test_compile_takes_plain_python_and_numpy_arguments_and_new_shapes(engine):
    on_host = {"positions": uneven(40).tolist(), "weights": uneven(40), "stiffness": 0.1}
    on_host = on_host if engine == "auto" else {}  # the scan is slow to trace, and is traced below

    def call(x):
        smoothed = sx.eilers(x, lam=[1, 1e2], engine=engine, **on_host).corrected
        return (
            smoothed
            + sx.spbcn(x, x[:, 0], lam=np.array([1.0, 2]), exclude=np.arange(40) == 3).baseline
        )

    compiled = torch.compile(call, fullgraph=True, backend="aot_eager")
    for x in (X, X[:4], X[:3]):
        torch.testing.assert_close(compiled(x), call(x))


def test_the_scan_compiles_on_an_even_axis():
    def call(x):
        return sx.eilers(x, weights=x.abs(), engine="portable").baseline

    compiled = torch.compile(call, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(X[:, :12]), call(X[:, :12]))


@pytest.mark.parametrize("strict", [False, True])
def test_export(call, strict):
    program = torch.export.export(Wrapped(call), (X, A, LAM), strict=strict).module()
    torch.testing.assert_close(value_and_gradients(program), value_and_gradients(call))


@pytest.mark.parametrize("axes", [(0, 0, None), (None, None, 0), (0, None, 0)])
def test_vmap(call, axes):
    stacks = [torch.stack([v, 1.5 * v]) for v in (X, A, LAM)]
    inputs = [stack if axis == 0 else stack[0] for stack, axis in zip(stacks, axes, strict=True)]
    looped = [
        call(*(v[i] if axis == 0 else v for v, axis in zip(inputs, axes, strict=True))).corrected
        for i in range(2)
    ]
    torch.testing.assert_close(torch.func.vmap(call, axes)(*inputs).corrected, torch.stack(looped))


def test_vmap_with_channels_first(engine):
    shared = {"axis": 0, "lam": 1.0, "stiffness": uneven(40)[::-1]}

    def call(x):
        return sx.asls(x, weights=x.abs(), max_iter=0, engine=engine, **shared).baseline

    stack = torch.stack([X.T, X.T**2])
    expected = [sx.eilers(x, weights=x.abs(), **shared).baseline for x in stack]
    torch.testing.assert_close(torch.func.vmap(call)(stack), torch.stack(expected))


def test_func_grad_and_its_vmap(call):
    gradient = torch.func.grad(lambda *v: call(*v).corrected.square().sum(), argnums=(0, 1, 2))
    expected = value_and_gradients(call)[1:]
    torch.testing.assert_close(gradient(X, A, LAM), expected)
    mapped = torch.func.vmap(gradient, (0, None, None))(torch.stack([X, X]), A, LAM)
    torch.testing.assert_close([g[1] for g in mapped], list(expected))


def test_forward_mode_runs_on_the_portable_path_and_is_never_silently_lost():
    dual = torch.autograd.forward_ad
    with dual.dual_level():
        x = dual.make_dual(X, X)
        z, tangent = dual.unpack_dual(sx.asls(x, engine="portable").baseline)
        torch.testing.assert_close(tangent, z)
        with pytest.raises(NotImplementedError, match="jvp"):
            sx.asls(x)


def test_the_operators_take_what_programs_of_0_2_0_pass():
    from spbc_xp import nn  # noqa: F401

    lam, operators = LAM.clone().requires_grad_(), torch.ops.spbc_xp
    loop = "asls", 2, 50, 1e-3, 0.01, 0.0, True, 0, None, None, None, None
    weights = operators.settle(X[None], None, LAM[:, None, None], *loop)[3]
    old = operators.solve(weights * X, weights, lam[:, None, None], 2, 0)
    torch.testing.assert_close(old, new := sx.asls(X, lam=lam).baseline)
    torch.testing.assert_close(*(torch.autograd.grad(z.square().sum(), lam) for z in (old, new)))


def test_backward_through_vmap():
    def mapped(x, a, lam):
        return torch.func.vmap(lambda row: sx.asls(row, lam=lam[0]))(x)

    expected = value_and_gradients(lambda x, a, lam: sx.asls(x, lam=lam[0]))
    torch.testing.assert_close(value_and_gradients(mapped), expected)


def test_autocast_changes_nothing(call):
    expected = call(X.float(), A, LAM).baseline
    with torch.autocast("cpu"):
        torch.testing.assert_close(call(X.float(), A, LAM).baseline, expected, rtol=0, atol=0)
        low = call(X.bfloat16(), A, LAM).baseline
    assert low.dtype == torch.bfloat16
    assert_close(low.float(), expected, 2e-2, X.numpy())


@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_data_loader_workers():
    big = torch.tensor(peaks(1200, 700)[0])
    expected = sx.asls(big, workers=2).corrected

    def collate(rows):
        return sx.asls(torch.stack(rows), workers=2).corrected

    options = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 120}
    loader = torch.utils.data.DataLoader(big, batch_size=600, collate_fn=collate, **options)
    assert torch.equal(torch.cat(list(loader)), expected)
