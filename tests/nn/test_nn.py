import io

import numpy as np
import pytest
import torch

import spbc_xp as sx
from spbc_xp.nn import BaselineCorrection, SupervisedCorrection
from tests.references import assert_close, peaks, uneven

X, A = (torch.tensor(v).float() for v in peaks(12, 50))


def reloaded(layer, blank):
    file = io.BytesIO()
    torch.save(layer.state_dict(), file)
    blank.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    return blank


def test_several_lams_become_channels():
    layer = BaselineCorrection("arpls", lam=[1e2, 1e3, 1e4], exclude=np.arange(50) < 2, tol=0.1)
    expected = sx.arpls(X, lam=1e3, exclude=np.arange(50) < 2, tol=0.1).corrected
    assert_close(layer(X)[:, 1], expected, 1e-4)
    assert torch.nn.Conv1d(3, 4, 5)(layer(X)).shape == (12, 4, 46)
    assert not list(layer.parameters())
    assert BaselineCorrection()(X).shape == X.shape


def test_state_follows_the_module():
    layer = BaselineCorrection("eilers", lam=50.0, learn_lam=True, exclude=np.arange(50) < 2)
    blank = BaselineCorrection("eilers", exclude=np.zeros(50, bool))
    assert torch.equal(reloaded(layer, blank)(X), layer(X))
    assert layer.double().log_lam.dtype == layer(X.double()).dtype == torch.float64
    assert layer.to("meta")(X.to("meta")).is_meta


@pytest.mark.parametrize("method", ["spbcn", "spbci"])
def test_a_fitted_layer_applies_its_model_whatever_the_batch(method):
    layer = SupervisedCorrection(method, lam=[1e3]).fit(X[:8].numpy(), A[:8].numpy())
    expected = getattr(sx, method)(X[:8], A[:8], lam=1e3).model.apply(X[8:], A[8:]).corrected
    assert_close(layer.train()(X[8:], A[8:])[:, 0], expected, 1e-5)
    again = reloaded(layer, SupervisedCorrection(method, lam=[1.0])).eval()
    assert_close(again(X[9:10], A[9:10])[0, 0], expected[1], 1e-5)


def test_spbcn_accumulates_over_minibatches_and_resumes():
    analytes, layer = torch.stack([A, A**2], 1), SupervisedCorrection(learn_lam=True)
    with pytest.raises(RuntimeError, match="not fitted"):
        layer.eval()(X, analytes)
    for rows in (slice(0, 1), slice(1, 7)):
        layer.train()(X[rows], analytes[rows]).square().sum().backward()
    layer = reloaded(layer, SupervisedCorrection())
    layer(X[7:], analytes[7:])
    layer.eval()(X + 5, analytes)
    assert_close(layer(X, analytes), sx.spbcn(X, analytes).corrected, 1e-4)


@pytest.mark.parametrize("supervised", [False, True])
def test_layers_compile_and_export_with_a_free_batch_size(supervised):
    options = {"lam": [1e2, 1e3], "learn_lam": True}
    layer = (
        SupervisedCorrection(**options).fit(X, A) if supervised else BaselineCorrection(**options)
    )
    inputs = (X, A) if supervised else (X,)
    compiled = torch.compile(layer.eval(), fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(*inputs), layer(*inputs))
    batch, file = torch.export.Dim("batch", min=2), io.BytesIO()
    program = torch.export.export(layer, inputs, dynamic_shapes=[{0: batch}] * len(inputs))
    torch.export.save(program, file)
    fewer = [v[:5] for v in inputs]
    torch.testing.assert_close(torch.export.load(file).module()(*fewer), layer(*fewer))


def test_accumulating_compiles():
    layer = SupervisedCorrection()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for rows in (slice(0, 6), slice(6, 12)):
        compiled(X[rows], A[rows])
    assert_close(layer.eval()(X, A), sx.spbcn(X, A).corrected, 1e-4)


def test_bad_settings_fail_when_the_layer_is_built():
    with pytest.raises(TypeError, match="no option 'lambda_'"):
        BaselineCorrection("asls", lambda_=3)
    with pytest.raises(ValueError, match="method must be one of"):
        BaselineCorrection("spbcn")
    with pytest.raises(ValueError, match="lam must be"):
        BaselineCorrection(lam=0)


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_training_lowers_the_loss_and_moves_lam_toward_the_best():
    data = sx.datasets.simulate(64, 200, seed=0)
    grid = np.logspace(0, 9, 37)
    # A variance, since the network's bias takes up any constant error.
    errors = (sx.asls(data.spectra, lam=grid).baseline - data.baselines).var(axis=(1, 2))
    best = np.log10(grid[errors.argmin()])
    x, clean = (
        torch.tensor(data.spectra).float(),
        torch.tensor(data.spectra - data.baselines).float(),
    )
    torch.manual_seed(0)
    layer = BaselineCorrection("asls", lam=[10 ** (best - 2.5)], learn_lam=True)
    network = torch.nn.Sequential(layer, torch.nn.Conv1d(1, 1, 3, padding=1), torch.nn.Flatten())
    optimiser, losses = torch.optim.Adam(network.parameters(), lr=0.1), []
    for _ in range(600):
        optimiser.zero_grad()
        loss = (network(x) - clean).square().mean()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 10
    assert abs(layer.lam.log10().item() - best) < 0.75


@pytest.mark.parametrize("method", ["asls", "spbcn"])
def test_layers_follow_positions_stiffness_and_breaks(method):
    options = {"lam": 1e2, "positions": uneven(50)[::-1].copy(), "stiffness": X[0], "breaks": [20]}
    inputs = (X,) if method == "asls" else (X, A)
    layer = (
        BaselineCorrection(**options)
        if method == "asls"
        else SupervisedCorrection(**options).fit(X, A)
    )
    expected = getattr(sx, method)(*inputs, **options).corrected
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for run in (layer, compiled, torch.export.export(layer, inputs).module()):
        assert_close(run(*inputs), expected, 1e-4)


def test_a_layer_without_a_penalty_has_no_lam():
    layer = sx.nn.BaselineCorrection("snip", max_half_window=[3, 5, 8])
    x = torch.randn(2, 40, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(layer(x)[:, 1], sx.snip(x, max_half_window=5).corrected)
    assert (list(layer.state_dict()), repr(layer)) == (
        ["settings"],
        "BaselineCorrection('snip', max_half_window=[3, 5, 8])",
    )
    with pytest.raises(ValueError, match="learn_lam needs a lam"):
        sx.nn.BaselineCorrection("mor", learn_lam=True)
    with pytest.raises(TypeError, match="poly has no option 'lam'"):
        sx.nn.BaselineCorrection("poly", lam=10)
