"""A lam for each sample, what else a layer can learn, and the shapes of its output."""

import re

import numpy as np
import pytest
import torch

import spbc_xp as sx
from spbc_xp.nn import BaselineCorrection, SupervisedCorrection
from tests.optional import need
from tests.references import assert_close, peaks, uneven
from tests.shared_data import STORED

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")
N = 40
X, A = (torch.tensor(v) for v in peaks(12, N))
CUBE = X.reshape(4, 3, N)
SHUFFLE = np.random.default_rng(0).permutation(N)
SHUFFLED = {"positions": uneven(N)[SHUFFLE], "breaks": np.flatnonzero(SHUFFLE == 22)}


def lams(*shape):
    return torch.tensor(10 ** np.random.default_rng(1).uniform(1, 4, shape))


@pytest.mark.parametrize(
    ("x", "shape", "aligned"),
    [
        (X, (), (1, 1)),
        (X, (12,), (12, 1)),
        (X, (12, 1), (12, 1)),
        (X, (12, N), (12, N)),
        (X, (1, N), (1, N)),
        (X.repeat(4, 1)[:N], (N,), (N, 1)),
        (CUBE, (4,), (4, 1, 1)),
        (CUBE, (4, 1), (4, 1, 1)),
        (CUBE, (4, 3), (4, 3, 1)),
        (CUBE, (4, N), (4, 1, N)),
        (CUBE, (4, 3, N), (4, 3, N)),
    ],
)
def test_each_spectrum_gets_its_own_lam(x, shape, aligned):
    lam, stiffness = lams(*shape), uneven(N) + 1
    found = BaselineCorrection("asls", lam=1e9, stiffness=stiffness)(x, lam=lam)
    each = lam.reshape(aligned).expand_as(x).reshape(-1, N).numpy()
    expected = [
        sx.asls(row, lam=own[0], stiffness=stiffness * own / own[0]).corrected
        for row, own in zip(x.reshape(-1, N).numpy(), each, strict=True)
    ]
    assert_close(found, np.reshape(expected, x.shape), 1e-9)


def test_a_list_of_lams_can_be_supplied_too():
    layer, lam = BaselineCorrection("eilers", lam=[1, 10]), lams(12, 2)
    assert_close(layer(X, lam)[5, 1], sx.eilers(X[5], lam=lam[5, 1]).corrected, 1e-10)
    with pytest.raises(ValueError, match=r"a list of 2.*shape \(12, 2\)"):
        layer(X, lam[:, 0])


def test_spbcn_takes_a_lam_for_each_sample():
    layer, lam = SupervisedCorrection().double().fit(X, A), lams(12)
    expected = [sx.spbcn(X, A, lam=value).corrected[i] for i, value in enumerate(lam)]
    assert_close(layer(X, A, lam=lam), torch.stack(expected), 1e-9)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: BaselineCorrection()(X, lams(N)), r"lam has shape \(40,\).*shape \(12,\)"),
        (lambda: BaselineCorrection()(X, lams(12, N, 1)), "lam has shape"),
        (lambda: BaselineCorrection()(X, -lams(12)), r"lam\[0\] is -.*logarithm"),
        (lambda: BaselineCorrection("poly")(X, lams(12)), "needs a method such as asls"),
        (lambda: SupervisedCorrection("spbci").fit(X, A)(X, A, 1.0), 'needs method="spbcn"'),
        (lambda: SupervisedCorrection("spbci", learn_stiffness=True), 'needs method="spbcn"'),
        (lambda: BaselineCorrection("snip", learn_stiffness=True), "needs a penalised method"),
        (lambda: BaselineCorrection(learn_stiffness=1), "learn_stiffness must be"),
        (lambda: BaselineCorrection("arpls", learn_p=True), "arpls has no p"),
        (lambda: BaselineCorrection(breaks=[-1]), "breaks has -1: give the indices"),
        (lambda: BaselineCorrection().profile(N), "learn_stiffness=True"),
        (lambda: BaselineCorrection(positions=range(30))(X), "the layer has 30 positions"),
        (lambda: BaselineCorrection(positions=[0, np.nan, 2, 3]), "must be finite"),
    ],
)
def test_mistakes_are_named(call, text):
    with pytest.raises(ValueError, match=text):
        call()


@pytest.mark.parametrize("method", ["asls", "psalsa"])
def test_the_gradients_of_all_that_is_learned_or_supplied(method):
    options = {"tol": 1e-12, "max_iter": 999, "p": 0.2, "lam": 50, **SHUFFLED}
    layer = BaselineCorrection(method, learn_lam=True, learn_stiffness=3, learn_p=True, **options)
    names, values = zip(*layer.double().named_parameters(), strict=True)
    assert (names, layer.p.item()) == (("log_lam", "log_stiffness", "logit_p"), pytest.approx(0.2))

    def learned(x, *values):
        return torch.func.functional_call(layer, dict(zip(names, values, strict=True)), x)

    x, settings = X[:2].clone().requires_grad_(), {"fast_mode": True, "rtol": 1e-3}
    assert torch.autograd.gradcheck(learned, (x, *values), **settings)
    plain, log_lam = BaselineCorrection(method, **options), lams(2, N).log().requires_grad_()
    assert torch.autograd.gradcheck(lambda x, v: plain(x, v.exp()), (x, log_lam), **settings)


@pytest.mark.parametrize(
    ("options", "gradient"),
    [
        ({}, "exact"),
        ({"learn_lam": True}, "exact"),
        ({"learn_lam": True, "gradient": "implicit"}, "implicit"),
        ({"learn_lam": True, "gradient": "fixed"}, "fixed"),
    ],
)
def test_which_gradient_a_layer_takes(options, gradient):
    x, layer = X.clone().requires_grad_(), BaselineCorrection("arpls", lam=1e2, **options)
    expected = sx.arpls(x, lam=layer.lam.item(), gradient=gradient).corrected
    torch.testing.assert_close(*(torch.autograd.grad(y, x, X) for y in (layer(x), expected)))


def test_a_profile_is_smooth_along_the_positions_and_is_saved():
    layer = BaselineCorrection("eilers", learn_stiffness=4, positions=SHUFFLE)
    assert layer.profile(N).tolist() == [1] * N
    state = layer.state_dict() | {"log_stiffness": torch.tensor([-2.0, -1, 1, 2])}
    assert list(state) == ["log_stiffness", "log_lam", "settings"]
    layer.load_state_dict(state)
    profile = layer.profile(N).detach()
    steps = profile[np.argsort(SHUFFLE)].log().diff()
    assert 0 < steps.min() < steps.max() < 0.15
    expected = sx.eilers(X, lam=layer.lam, stiffness=profile, positions=SHUFFLE).corrected
    assert_close(layer(X).detach(), expected, 1e-10)


def test_training_stiffens_the_baseline_under_a_broad_band():
    t = torch.linspace(0, 1, 120)
    band, ripple = torch.exp(-(((t - 0.75) / 0.06) ** 2)), 0.3 * torch.sin(30 * t) * (t < 0.42)
    layer = BaselineCorrection("asls", lam=1e2, learn_stiffness=True, learn_p=True)
    optimiser, losses = torch.optim.Adam(layer.parameters(), lr=0.2), []
    for _ in range(80):
        optimiser.zero_grad()
        loss = (layer(band + ripple) - band).square().mean()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 10
    assert layer.profile(120)[90] > 100 * layer.profile(120)[20]


@pytest.mark.parametrize(
    ("x", "lam", "options", "shape"),
    [
        (CUBE, [1, 9], {}, (4, 3, 2, N)),
        (CUBE, [1, 9], {"fold": True}, (4, 6, N)),
        (CUBE, [1, 9], {"with_baseline": True}, (4, 3, 4, N)),
        (CUBE, [1, 9], {"fold": True, "with_baseline": True}, (4, 12, N)),
        (CUBE, 1, {"fold": True}, (4, 3, N)),
        (CUBE, 1, {"with_baseline": True}, (4, 6, N)),
        (X, [1, 9], {"fold": True}, (12, 2, N)),
        (X, [1, 9], {"with_baseline": True}, (12, 4, N)),
        (X, 1, {"fold": True}, (12, 1, N)),
        (X, 1, {"with_baseline": True}, (12, 2, N)),
        (X[0], 1, {"with_baseline": True}, (2, N)),
    ],
)
def test_shapes(x, lam, options, shape):
    found, fit = BaselineCorrection("eilers", lam=lam, **options)(x), sx.eilers(x, lam=lam)
    assert found.shape == shape
    parts = found.chunk(2, -2) if "with_baseline" in options else [found]
    for part, expected in zip(parts, (fit.corrected, fit.baseline), strict=False):
        in_order = expected.movedim(0, -2) if np.ndim(lam) else expected
        assert_close(part.flatten(), in_order.flatten(), 1e-6)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("asls", {"peaks": "down", **SHUFFLED}),
        ("modpoly", {"peaks": "down", **SHUFFLED}),
        ("rubberband", {"positions": torch.arange(N, 0, -1), "segments": 3}),
        ("spbcn", SHUFFLED),
        ("spbci", SHUFFLED),
    ],
)
def test_any_axis_works_also_when_traced(method, options):
    if method.startswith("spbc"):
        inputs, layer = (X, A), SupervisedCorrection(method, **options).double().fit(X, A)
    else:
        inputs, layer = (X,), BaselineCorrection(method, **options)
    expected = getattr(sx, method)(*inputs, **options).corrected
    torch.compiler.reset()
    for run in (layer, torch.compile(layer, fullgraph=True, backend="eager")):
        assert_close(run(*inputs), expected, 1e-6, expected)


class Steered(torch.nn.Module):
    def __init__(self):
        super().__init__()
        options = {"learn_stiffness": True, "fold": True, "with_baseline": True}
        self.guess = torch.nn.Linear(N, 2)
        self.first = BaselineCorrection("arpls", lam=[1, 1], **options, **SHUFFLED)
        self.second = BaselineCorrection("asls", lam=1e2, learn_lam=True, learn_p=True)

    def forward(self, x):
        return self.second(self.first(x, lam=(self.guess(x) / 9 + 5).exp()))


def test_a_steered_network_compiles_and_exports_with_its_gradients():
    def results(run, x):
        y, values = run(x), [v for _, v in sorted(run.named_parameters())]
        return y, torch.autograd.grad(y.square().sum(), values)

    torch.manual_seed(0)
    torch.compiler.reset()
    network = Steered().double()
    compiled = torch.compile(network, fullgraph=True, dynamic=None, backend="aot_eager")
    with torch.no_grad():  # which must not cost the program its gradients
        exported = torch.export.export(
            network, (CUBE,), dynamic_shapes=[{0: torch.export.Dim("m")}]
        )
    assert all(gradient.abs().max() > 0 for gradient in results(network, CUBE)[1])
    for run, x in ((compiled, CUBE), (compiled, CUBE[:2]), (exported.module(), CUBE[:2])):
        torch.testing.assert_close(results(run, x), results(network, x))


def test_a_layer_that_learns_through_a_rule_that_jumps_warns():
    with pytest.warns(sx.BaselineWarning, match="airpls jumps.*use arpls"):
        BaselineCorrection("airpls", learn_lam=True)
    layer, lam = BaselineCorrection("lsrpls"), lams(12).requires_grad_()
    layer(X.clone().requires_grad_())
    torch.compiler.reset()
    for run in (layer, torch.compile(layer, fullgraph=True, backend="eager")):
        with pytest.warns(sx.BaselineWarning, match="lsrpls jumps"):
            run(X, lam)


@pytest.mark.parametrize("method", ["eilers", "arpls", "spbcn", "dask.asls"])
def test_in_a_function_a_lam_for_each_spectrum_is_a_sweep_and_warns(method):
    if "dask" in method:
        x, run = need("dask.array").from_array(X.numpy(), (4, N)), sx.dask.asls
    else:
        x, run = X.numpy(), getattr(sx, method)
    inputs = (x, A.numpy()) if method == "spbcn" else (x,)
    with pytest.warns(sx.BaselineWarning, match=re.escape("lam.shape + X.shape") + ".*stiffness"):
        fit = run(*inputs, lam=lams(12, 1).numpy())
    assert np.asarray(fit.baseline).shape == (12, 1, 12, N)
    for shape in ((12,), (4, 1), (1, 1), (12, 2)):
        assert np.asarray(run(*inputs, lam=lams(*shape).numpy()).baseline).shape[:-2] == shape


def test_a_whole_layer_that_0_1_0_pickled_still_runs():
    layer = torch.load(STORED / "layer_4213513.pt", weights_only=False)
    assert torch.equal(layer(X), BaselineCorrection("arpls", lam=[1e2], learn_lam=True)(X))
