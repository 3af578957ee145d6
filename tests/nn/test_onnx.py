"""Exported models in ONNX Runtime. An export takes seconds, so each test covers much at once."""

import numpy as np
import pytest
import torch

import spbc_xp as sx
from spbc_xp.nn import BaselineCorrection, SupervisedCorrection
from tests.optional import need
from tests.references import assert_close, uneven

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(did not converge|dwarf)", "ignore::torch.jit.TracerWarning"
)
N = 23
DATA = sx.datasets.simulate(9, N, peak_width=0.04)
X, A = torch.tensor(DATA.spectra).float(), torch.tensor(DATA.analytes["a"]).float()
AXIS = {"positions": np.random.default_rng(0).permutation(uneven(N)), "exclude": np.arange(N) == 4}


class Several(torch.nn.Module):
    def __init__(self, call, *layers):
        super().__init__()
        self.call, self.layers = call, torch.nn.ModuleList(layers)

    def forward(self, x, a):
        return self.call(x, a, *self.layers)


def exported(model, file, dynamo=True):
    need("onnxscript")
    names = ["x", "a"]
    if dynamo:
        options = {"dynamic_shapes": [{0: torch.export.Dim("batch")}] * 2, "verbose": False}
    else:
        options = {"dynamic_axes": {name: {0: "batch"} for name in names}}
    torch.onnx.export(model, (X[:4], A[:4]), file, input_names=names, dynamo=dynamo, **options)
    session = need("onnxruntime").InferenceSession(file)

    def run(*inputs):
        given = dict(zip(names, inputs, strict=True))
        return session.run(None, {i.name: given[i.name].numpy() for i in session.get_inputs()})

    return run


def check(model, run):
    for rows in (slice(8, 9), slice(None)):
        expected = model(X[rows], A[rows])
        for found, wanted in zip(run(X[rows], A[rows]), expected, strict=True):
            assert found.dtype == np.float32
            np.testing.assert_allclose(found, wanted.detach(), rtol=0, atol=1e-4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("dynamo", [True, False])
def test_linear_layers(tmp_path, dynamo):
    model = Several(
        lambda x, a, eilers, spbcn, spbci, poly: (eilers(x), spbcn(x, a), spbci(x, a), poly(x)),
        BaselineCorrection("eilers", lam=[1, 1e9], learn_lam=True, with_baseline=True),
        SupervisedCorrection("spbcn", **AXIS).fit(X, A),
        SupervisedCorrection("spbci", **AXIS).fit(X, A),
        BaselineCorrection("poly"),
    ).eval()
    check(model, exported(model, tmp_path / "linear.onnx", dynamo))


def test_preprocessing(tmp_path):
    steps, mean = sx.preprocess, DATA.spectra.mean(axis=0)

    def every_step(x, a):
        return (
            steps.snv(x, exclude=AXIS["exclude"]),
            *(steps.normalize(x, norm) for norm in ("l1", "l2", "max")),
            *(steps.savgol(x, 7, 2, 1, mode=mode) for mode in ("interp", "nearest", "mirror")),
            steps.msc(x, mean),
            steps.emsc(x, mean, **AXIS),
        )

    model = Several(every_step).eval()
    check(model, exported(model, tmp_path / "steps.onnx"))


@pytest.mark.parametrize(
    ("method", "options"), [("asls", {"learn_p": True}), ("arpls", {"peaks": "down", **AXIS})]
)
def test_a_steered_reweighted_layer(tmp_path, method, options):
    # No spectrum may be on the edge of stopping, where rounding would decide.
    layer = BaselineCorrection(method, max_iter=9, tol=1e-6, diff_order=1, **options)
    model = Several(lambda x, a, layer: (layer(x, lam=100 * a),), layer).eval()
    run = exported(model, tmp_path / "loop.onnx")
    check(model, run)
    spoilt = X.clone()
    spoilt[0, 9] = np.nan
    (found,) = run(spoilt, A)
    assert np.isnan(found[0]).all()
    assert_close(found[1:], run(X, A)[0][1:], 1e-6)


@pytest.mark.parametrize(
    ("call", "layer", "text"),
    [
        (
            lambda x, a, f: f(x),
            BaselineCorrection("snip"),
            "snip cannot be exported to ONNX: use asls",
        ),
        (lambda x, a, f: f(x), BaselineCorrection("rubberband"), "rubberband cannot be exported"),
        (lambda x, a, f: f(x, a), SupervisedCorrection(), r"learning W.*call \.eval\(\) first"),
        (lambda x, a, f: sx.spbci(x, a).corrected, None, "fit a SupervisedCorrection layer"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*training mode")
def test_refusals_name_the_alternative(tmp_path, call, layer, text):
    with pytest.raises(torch.onnx.OnnxExporterError, match=text):
        exported(Several(call, layer), tmp_path / "refused.onnx")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_loop_is_refused_where_it_would_be_frozen(tmp_path):
    model = Several(lambda x, a, layer: layer(x), BaselineCorrection()).eval()
    with pytest.raises(NotImplementedError, match="pass dynamo=True"):
        exported(model, tmp_path / "old.onnx", dynamo=False)
