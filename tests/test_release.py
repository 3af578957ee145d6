"""What the release returned and stored, it still returns and opens."""

from pathlib import Path

import numpy as np
import pytest
from optional import FRAMEWORK, SLOW, framework, need, torch
from references import assert_close
from released_calls import CALLS, LAYERS, layer_inputs

pytestmark = pytest.mark.filterwarnings("ignore:.*(did not converge|dwarf|end of the grid)")
#: The baseline criterion was corrected. It must make the same choice, from scores of one shape.
RESCORED = "select baseline"
STORED = Path(__file__).parent / "stored"
with np.load(STORED / "results_4213513.npz") as archive:
    RESULTS = dict(archive)


def case(label):
    if " gradient " in label:
        return framework(label)
    compiles_a_kernel = label.endswith(" auto") and "default" not in label
    return pytest.param(label, marks=[SLOW] * compiles_a_kernel)


@pytest.mark.parametrize("label", list(map(case, CALLS)))
def test_results_are_those_of_the_release(label):
    if label == "dask":
        need("dask")
    for i, value in enumerate(CALLS[label]()):
        found, expected = np.asarray(value), RESULTS[f"{label}/{i}"]
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
        if label == RESCORED and found.ndim:
            continue
        if expected.dtype.kind == "f":
            assert_close(found, expected, 1e-5 if "float32" in label else 1e-9, expected)
        else:
            np.testing.assert_array_equal(found, expected)


@FRAMEWORK
@pytest.mark.parametrize("name", LAYERS)
def test_state_dicts_of_the_release_load(name):
    layer = LAYERS[name]()
    layer.load_state_dict(torch.load(STORED / "state_dicts_4213513.pt")[name])
    assert_close(layer.eval()(*layer_inputs(name)).detach(), RESULTS[f"layer {name}"], 1e-4)
