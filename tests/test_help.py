"""`help` shows each public function's equation, source and arguments, and an example that runs."""

import contextlib
import doctest
import importlib
import inspect
import re

import pytest

from tests.catalogue import METHODS
from tests.optional import framework, need
from tests.shared_data import path

MODULES = ["", ".preprocess", ".io", ".sklearn", ".dask", ".plot", ".datasets"]
NEEDS = {".dask": "dask", ".plot": "matplotlib", ".sklearn": "sklearn", ".nn": "torch"}
#: Users get these from a function, and do not call them.
RESULTS = {"Fit", "Model", "LazyModel", "LamSelection", "Study", "Calibration", "Prediction"}
RESULTS |= {"Spectra", "Dataset", "Validation"}
COMPUTING = {*METHODS, "snv", "normalize", "savgol", "msc", "emsc", "calibrationregressor"}
COMPUTING |= {"select_lam", "evaluate", "estimate_analytes", "calibrate"}
COMPUTING |= {"despike", "resample", "absorbance", "calibrationclassifier"}
every_module = pytest.mark.parametrize("module", [*MODULES, framework(".nn")])


def callables(module):
    """Functions, classes that users construct, and the methods of results."""
    need(NEEDS.get(module, "numpy"))
    found = importlib.import_module(f"spbc_xp{module}")
    for name in found.__all__:
        thing = getattr(found, name)
        if name in RESULTS:
            for key, member in vars(thing).items():
                if inspect.isfunction(member) and not key.startswith("_"):
                    yield f"{name}.{key}", member
        elif name != "BaselineWarning":
            yield name, thing


@every_module
def test_every_argument_is_described(module):
    for name, thing in callables(module):
        wanted = set(inspect.signature(thing).parameters) - {"self"}
        if module == ".dask" and name in METHODS:
            wanted = {"dim", *inspect.signature(METHODS[name]).parameters}
        section = inspect.getdoc(thing).partition("\nArgs:\n")[2].partition("\n\n")[0]
        assert set(re.findall(r"^    \**(\w+): \S", section, re.MULTILINE)) == wanted, name


@pytest.mark.parametrize("module", ["", ".preprocess", ".sklearn", ".dask"])
def test_what_computes_has_its_equation_and_source(module):
    for name, thing in callables(module):
        if name.lower() in COMPUTING:
            text = inspect.getdoc(thing).partition("\nArgs:\n")[0]
            assert re.search(r"\n\n    \S", text), name
            assert re.search(r"\n\nSource.*?(19|20)\d\d", text, re.DOTALL), name


def run_example(name, thing, folder):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), {}, name, None, 0)
    report = []
    with contextlib.chdir(folder):
        outcome = doctest.DocTestRunner().run(example, out=report.append)
    assert outcome.attempted > 1, name
    assert not outcome.failed, "".join(report)


@every_module
def test_examples_run(module, tmp_path):
    need("xarray")
    for name, thing in callables(module):
        if name != "fetch_cookie":
            run_example(name, thing, tmp_path)
    if module == ".plot":
        need("matplotlib.pyplot").close("all")


def test_the_example_of_the_cookie_data_runs(tmp_path, monkeypatch):
    need("rdata")
    monkeypatch.setenv("SPBC_XP_DATA", str(path("cookie.rda").parent))
    run_example("fetch_cookie", dict(callables(".datasets"))["fetch_cookie"], tmp_path)
