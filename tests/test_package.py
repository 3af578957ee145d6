"""The public names are a promise: add to these lists, and never take from them."""

import ast
import importlib
import inspect
import operator
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import spbc_xp as sx
from spbc_xp._engines.cpu.jit import REGISTER_BYTES
from spbc_xp._methods.catalogue import STEPS
from tests.optional import SLOW, framework, need

METHODS = "eilers asls airpls arpls iarpls lsrpls psalsa spbcn spbci"
METHODS += " aspls poly modpoly imodpoly snip rubberband mor auto"
NAMES = {
    "": f"{METHODS} select_lam evaluate estimate_analytes load_model which_engine "
    "Fit Model LamSelection Study BaselineWarning "
    "calibrate load_calibration Calibration Prediction Validation Treatment load_treatment "
    "band_areas",
    ".preprocess": "snv normalize savgol msc emsc despike resample absorbance",
    ".io": "read write Spectra",
    ".nn": "BaselineCorrection SupervisedCorrection",
    ".sklearn": "Eilers AsLS AirPLS ArPLS IarPLS LsrPLS Psalsa SPBCN SPBCI "
    "AsPLS Poly ModPoly IModPoly SNIP RubberBand Mor Auto "
    "SNV Normalize SavGol MSC EMSC CalibrationRegressor CalibrationClassifier Despike Resample "
    "Absorbance",
    ".dask": f"{METHODS} apply LazyModel",
    ".plot": "spectra sweep selection filter_factors scores fits compare predictions weights "
    "band_map sensitivity",
    ".datasets": "simulate fetch_cookie Dataset",
}
MEMBERS = {
    "Fit": "baseline corrected n_iter converged model weights lam to_xarray",
    "Model": "apply coefficients diff_order lam method save",
    "LamSelection": "lam grid scores criterion stiffness rival",
    "Study": "n_dropped scores summary",
    "Calibration": "predict save summary rmse weights cross_validation suspects validate adjusted "
    "classes predict_proba",
    "Validation": "rmse bias slope coverage wrong agrees summary table",
    "Treatment": "fit transform save",
    "Prediction": "value lower upper unusual distance",
    "io.Spectra": "values axis metadata description units shape coords to_xarray",
    "datasets.Dataset": "spectra axis analytes baselines",
}
COMMON = {"axis": -1, "exclude": None, "nan_policy": "raise", "engine": "auto", "workers": None}
COMMON |= {"positions": None, "stiffness": None, "breaks": None}
LOOP = {"diff_order": 2, "max_iter": 50, "tol": 1e-3, "weights": None, "gradient": "auto"}
LOOP |= {"return_weights": False, "peaks": "auto"}
DEFAULTS = {
    "eilers": {"lam": 1e4, "diff_order": 2, "weights": None, "regions": None},
    "asls": LOOP | {"lam": 1e6, "p": 0.01},
    "airpls": LOOP | {"lam": 1e6},
    "arpls": LOOP | {"lam": 1e5},
    "aspls": LOOP | {"lam": 1e5, "max_iter": 100, "asymmetric_coef": 0.5},
    "iarpls": LOOP | {"lam": 1e5},
    "lsrpls": LOOP | {"lam": 1e5},
    "psalsa": LOOP | {"lam": 1e5, "p": 0.5, "k": None},
    "spbcn": {"lam": 1e4, "diff_order": 1, "solver": "auto"},
    "spbci": {
        "lam": 1e4,
        "diff_order": 1,
        "ridge": 1e-3,
        "shrink": 0,
        "max_iter": None,
        "tol": 1e-6,
    },
}


def python(code, **environment):
    run = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


@pytest.mark.parametrize("module", [framework(name) if name == ".nn" else name for name in NAMES])
def test_public_names(module):
    need({".dask": "dask", ".plot": "matplotlib"}.get(module, "numpy"))
    found = importlib.import_module(f"spbc_xp{module}")
    assert sorted(found.__all__) == sorted(NAMES[module].split())
    assert all(getattr(found, name).__doc__ for name in found.__all__)


@pytest.mark.parametrize("name", MEMBERS)
def test_public_members(name):
    result = operator.attrgetter(name)(sx)
    found = {*vars(result), *inspect.get_annotations(result)}
    assert {member for member in found if member[0] != "_"} == set(MEMBERS[name].split())


@pytest.mark.parametrize("name", DEFAULTS)
def test_signatures(name):
    parameters = inspect.signature(getattr(sx, name)).parameters.values()
    assert [p.name for p in parameters if p.kind != p.KEYWORD_ONLY] == ["X"] + ["analytes"] * (
        "spbc" in name
    )
    assert {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY} == DEFAULTS[
        name
    ] | COMMON


def test_importing_loads_no_optional_or_slow_library():
    loaded = set(python("import sys, spbc_xp; print(*sys.modules)").split())
    assert not loaded & {"torch", "jax", "cupy", "sklearn", "dask", "matplotlib", "pooch"}
    assert not loaded & {"numba", "scipy", "pandas"}


def test_a_missing_library_names_its_extra():
    code = """
import sys, spbc_xp
sys.modules.update(dict.fromkeys("torch sklearn dask matplotlib pooch".split()))
for use in "nn sklearn dask plot datasets.fetch_cookie()".split():
    try:
        eval("spbc_xp." + use)
    except ImportError as error:
        print(error)
"""
    extras = [line.split("spbc_xp[")[1].split("]")[0] for line in python(code).splitlines()]
    assert extras == ["torch", "sklearn", "dask", "plot", "datasets"]


@SLOW
def test_kernels_are_cached_on_disk_and_work_without_wide_vectors(tmp_path):
    code = """
import numpy as np, spbc_xp as sx
X = np.random.default_rng(0).normal(size=(20, 30))
z = [sx.arpls(X, lam=9, tol=0.1, engine=engine).baseline for engine in ("auto", "portable")]
print(abs(z[0] - z[1]).max() < 1e-10)
"""
    settings = {
        "NUMBA_CACHE_DIR": str(tmp_path),
        "NUMBA_DEBUG_CACHE": "1",
        "NUMBA_CPU_NAME": "generic",
    }
    first, second = (python(code, **settings) for _ in range(2))
    assert "data saved" in first
    assert "data loaded" in second
    assert "data saved" not in second
    assert first.endswith("True\n")


@SLOW
def test_a_first_command_compiles_one_kernel_and_tells_a_terminal_once(tmp_path):
    table = [range(200), *sx.datasets.simulate(8, 200).spectra]
    np.savetxt(tmp_path / "in.csv", table, delimiter=",")
    code = f"""
import sys
from spbc_xp._cli.main import main
sys.stderr = sys.stdout
sys.stdout.isatty = lambda: True
given, out = r"{tmp_path}/in.csv", r"{tmp_path}/out.csv"
main(["correct", given, "-o", out])
"""
    first, second = (python(code, NUMBA_CACHE_DIR=str(tmp_path / "cache")) for _ in range(2))
    assert (first.count("happens only once"), second.count("happens only once")) == (1, 0)
    assert len(list(tmp_path.rglob("*.nbi"))) == 1


@SLOW
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])  # the command line treats them alike
def test_ctrl_c_is_not_lost_while_a_kernel_compiles(tmp_path, name):
    code = f"""
import signal, llvmlite.binding as llvm
signal.signal(signal.{name}, signal.default_int_handler)  # a background job ignores SIGINT
register, presses = llvm.ExecutionEngine.set_object_cache, [signal.{name}]
def with_ctrl_c(engine, notify, fetch):
    def interrupted(*arguments):
        if presses:
            signal.raise_signal(presses.pop())
        notify(*arguments)
    register(engine, interrupted, fetch)
llvm.ExecutionEngine.set_object_cache = with_ctrl_c
import spbc_xp
try:
    spbc_xp.eilers([1.0, 2.0, 3.0])
except KeyboardInterrupt:
    print("stopped")
"""
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)) == "stopped\n"


@SLOW
def test_the_layouts_for_avx2_and_avx512_give_the_same_bits():
    code = """
import hashlib, numpy as np, spbc_xp as sx
{}
X = np.random.default_rng(0).normal(size=(45, 43))
fits = sx.eilers(X, breaks=[9]), sx.arpls(X, lam=9, tol=0.1, breaks=[9]), sx.modpoly(X)
X = X.reshape(9, -1)
fits += sx.asls(X, lam=[9, 1e5]), sx.airpls(X.astype("f4"), positions=np.arange(215) ** 1.1)
print([hashlib.sha256(fit.baseline).hexdigest() for fit in fits])
"""
    other = "+avx2" if REGISTER_BYTES == 64 else "+avx512f"
    pretence = f"sx._base.unstable.numba_cpu_features = lambda: {other!r}"
    assert python(code.format(pretence)) == python(code.format(""))


@SLOW
def test_kernels_run_where_nothing_can_be_cached():
    code = """
import numba.core.caching, spbc_xp
def read_only(self):
    raise PermissionError
numba.core.caching._CacheLocator.ensure_cache_path = read_only
print(spbc_xp.eilers([1.0, 2.0, 3.0]).baseline.round(9).tolist())
"""
    assert python(code) == "[1.0, 2.0, 3.0]\n"


def sources():
    root = Path(sx.__file__).parent
    return {str(path.relative_to(root)): path.read_text("utf-8") for path in root.rglob("*.py")}


def test_the_private_names_of_torch_jax_and_numba_sit_in_one_module():
    private = re.compile(r"\b(torch|jax|numba)(\.\w+)*\._[a-zA-Z]|\b(numba|jax)\.core\b|\b_nrt\b")
    found = [Path(name).name for name, text in sources().items() if private.search(text)]
    assert found == ["unstable.py"]


def test_no_code_tests_the_name_of_a_step():
    def names_one(node):
        return any(
            getattr(part, "value", None) in STEPS.keys() - {"exclude", "auto"}
            for part in getattr(node, "elts", [node])
            if isinstance(part, ast.Constant)
        )

    found = [
        f"{name}:{node.lineno}"
        for name, text in sources().items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Compare) and any(map(names_one, [node.left, *node.comparators]))
    ]
    assert found == []
