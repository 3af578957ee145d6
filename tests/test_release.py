"""What the release returned and stored, it still returns and opens."""

import io
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import spbc_xp as sx
from spbc_xp._cli.main import main
from tests import released_objects
from tests.optional import FRAMEWORK, SLOW, framework, need, torch
from tests.references import assert_close
from tests.released_calls import CALLS, LAYERS, layer_inputs
from tests.shared_data import STORED

pytestmark = pytest.mark.filterwarnings("ignore:.*(did not converge|dwarf|end of the grid)")
#: The baseline criterion was corrected. It must make the same choice, from scores of one shape.
RESCORED = "select baseline"
OF_0_2_0 = STORED / "6a31cd1"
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
        if "reml" in label and found.ndim:  # which is defined only up to a constant
            found = found - found[0] + expected[0]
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


@pytest.mark.parametrize("name", released_objects.PICKLED)
def test_pickles_of_0_2_0_open_whole(name):
    thing = pickle.loads((OF_0_2_0 / f"{name.replace(' ', '_')}.pkl").read_bytes())
    assert_as_in_0_2_0(released_objects.PICKLED[name][1](thing), name)


@pytest.mark.parametrize("name", released_objects.SAVED)
def test_files_of_0_2_0_open_whole(name):
    load = getattr(sx, f"load_{name.split()[0]}")
    thing = load(OF_0_2_0 / f"{name.replace(' ', '_')}.npz")
    assert_as_in_0_2_0(released_objects.PICKLED[name][1](thing), name)


def test_spectra_and_a_model_that_the_command_of_0_2_0_wrote(tmp_path):
    need("zarr")
    shutil.unpack_archive(OF_0_2_0 / "written.zarr.zip", tmp_path / "old.zarr")

    def again():
        model = str(OF_0_2_0 / "model_command.npz")
        assert main(["correct", "map.csv", "--model", model, "-o", f"{tmp_path}/new.npz"]) == 0

    released_objects.in_a_folder(again)
    for path in (OF_0_2_0 / "written.npz", tmp_path / "old.zarr", tmp_path / "new.npz"):
        assert_as_in_0_2_0(released_objects.numbers_of(sx.io.read(path)), "written")


@FRAMEWORK
@pytest.mark.parametrize("name", released_objects.LAYERS)
def test_layers_of_0_2_0_load_whole_and_by_their_state_dicts(name):
    whole = torch.load(OF_0_2_0 / "layers.pt", weights_only=False)[name]
    built = released_objects.LAYERS[name]().eval()
    built.load_state_dict(torch.load(OF_0_2_0 / "state_dicts.pt")[name])
    for layer in (whole, built, by_public_paths(whole), by_public_paths(built)):
        found = layer(*released_objects.layer_inputs(name)).detach()
        assert_as_in_0_2_0(found, f"layer {name}", 1e-4)


def assert_as_in_0_2_0(found, name, tolerance=1e-8):
    with np.load(OF_0_2_0 / "results.npz") as results:
        assert_close(np.asarray(found, float), results[name].astype(float), tolerance)


@pytest.mark.parametrize("name", released_objects.PICKLED)
def test_new_pickles_name_only_public_paths(name):
    thing = pickle.loads((OF_0_2_0 / f"{name.replace(' ', '_')}.pkl").read_bytes())
    assert_as_in_0_2_0(released_objects.PICKLED[name][1](by_public_paths(thing)), name)


def test_so_do_those_of_treatments_and_labelled_fits():
    table = pd.DataFrame(released_objects.X, columns=released_objects.AXIS)
    treatment = sx.Treatment(("msc + spbcn", np.tanh)).fit(table, released_objects.A)
    assert by_public_paths(treatment) == treatment
    assert_close(by_public_paths(sx.eilers(table))._labels.axis, released_objects.AXIS, 0)


def by_public_paths(thing):
    class Unpickler(pickle.Unpickler):
        def find_class(self, module, name):
            assert not (module.startswith("spbc_xp") and "._" in f"{module}.{name}")
            return super().find_class(module, name)

    return Unpickler(io.BytesIO(pickle.dumps(thing))).load()
