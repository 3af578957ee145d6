"""Run `nox` for the checks of CI, or `nox -l` to see every session."""

from __future__ import annotations

import os
import platform
import re
import tempfile
from pathlib import Path

import nox

nox.options.sessions = ["lint", "core", "extended", "stand_in", "docs", "notebooks"]
nox.options.reuse_venv = "yes"

PROJECT = nox.project.load_toml("pyproject.toml")
EXTRAS = PROJECT["project"]["optional-dependencies"]
STAND_IN = Path("../shared/stand_in_gpu/run").resolve()
# The tests run in parallel already, and more threads would only contend.
ONE_BLAS_THREAD = {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
NOT_CORE = "framework or slow"
# These import torch or JAX at once.
IGNORED_BY_CORE = [f"--ignore=tests/{name}" for name in ("base", "derivatives", "engines", "nn")]


def install(session: nox.Session, *groups: str, extras: str = "all") -> None:
    if session.venv_backend != "none":
        wanted = nox.project.dependency_groups(PROJECT, *groups)
        session.install("--no-compile", "-e", f".[{extras}]", *wanted)


@nox.session
def lint(session: nox.Session) -> None:
    """Style, types, and that imports point down the layers."""
    install(session, "backends", "lint")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("mypy")
    session.run("mypy", "tests/typed_use.py")
    session.run("lint-imports")


def run_tests(session: nox.Session, *selection: str) -> None:
    # Neighbouring tests then stay in one process, and share what JAX and Numba have compiled.
    parallel = "-n", "auto", "--maxprocesses=4", "--dist=worksteal"
    session.run("pytest", "-q", *parallel, *selection, *session.posargs, env=ONE_BLAS_THREAD)


@nox.session
def core(session: nox.Session) -> None:
    """The quick tests, which need neither torch nor JAX."""
    install(session, "core", extras="io,vendor,dask,sklearn,plot,datasets")
    run_tests(session, *IGNORED_BY_CORE, "-m", f"not ({NOT_CORE})")


@nox.session
def extended(session: nox.Session) -> None:
    """The other tests: those of torch, JAX, ONNX and the CUDA kernels, and the slow ones."""
    install(session, "test")
    run_tests(session, "-m", NOT_CORE)


@nox.session
def stand_in(session: nox.Session) -> None:
    """On an emulated driver: the tests of CuPy and cuda.bindings, and a stage of the benchmark."""
    if not STAND_IN.exists() or platform.machine() != "x86_64":
        session.skip(f"this needs {STAND_IN} and Linux on x86-64")
    install(session, "test")
    # CuPy is kept apart, since other sessions share this environment and have no driver for it.
    with tempfile.TemporaryDirectory() as folder:
        pip = "python", "-m", "pip", "install", "--quiet", "--no-deps", "--no-compile"
        session.run(*pip, "--target", folder, "cupy-cuda13x==14.2.*")
        tests = (
            "python",
            "-m",
            "pytest",
            "-q",
            *(session.posargs or ["tests/engines/cuda/test_cupy.py"]),
        )
        settings = {"PYTHONPATH": folder, **ONE_BLAS_THREAD}
        session.run(STAND_IN, *tests, env=settings, external=True)
        rehearsal = "python", "-m", "benchmarks.gpu", "cupy"
        session.run(STAND_IN, *rehearsal, env=settings, external=True)


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual into site/, draw its figures, and run its examples."""
    install(session, "backends", "docs")
    session.run("mkdocs", "build", "--strict", "--quiet")
    session.run("python", "docs/run_examples.py", "site/figures")


@nox.session
def notebooks(session: nox.Session) -> None:
    """Execute the notebooks, leaving the files as they are."""
    install(session, "backends", "notebooks")
    session.run("jupyter", "execute", *sorted(Path("notebooks").glob("*.ipynb")))


@nox.session
def benchmarks(session: nox.Session) -> None:
    """Print every ratio. Name sections after -- to run only those."""
    install(session, "backends", "benchmarks")
    session.run("python", "-m", "benchmarks", *session.posargs)


@nox.session
def train(session: nox.Session) -> None:
    """Simulate spectra and train the network of `auto`. Name the file for its weights after --."""
    install(session, extras="jax")
    session.run("python", "-m", "training", *(session.posargs or ["weights.npz"]))


@nox.session
def gpu(session: nox.Session) -> None:
    """The GPU's benchmark and tests, on a machine with an NVIDIA driver for CUDA 13."""
    install(session, "test", "benchmarks")
    session.install("-e", ".[cupy13,cuda13]", "jax[cuda13]")
    session.run("python", "-m", "benchmarks", "gpu")


@nox.session(reuse_venv=False)
@nox.parametrize("variant", ["wheel", "sdist", "git", "oldest", *EXTRAS])
def fresh(session: nox.Session, variant: str) -> None:
    """Install into an empty environment, and use the package from outside the checkout."""
    root = Path.cwd()
    extra = "all" if variant == "oldest" else variant if variant in EXTRAS else ""
    needs_torch = extra in ("torch", "onnx", "all")
    pins = nox.project.dependency_groups(PROJECT, "backends") if needs_torch else ()
    if variant == "oldest":
        wanted = [*PROJECT["project"]["dependencies"]]
        wanted += [
            item
            for name in EXTRAS
            if not name.startswith(("cupy", "cuda", "all"))
            for item in EXTRAS[name]
        ]
        pins = tuple(re.sub(">=", "==", item) for item in wanted)
    with tempfile.TemporaryDirectory() as folder, session.chdir(folder):
        source = f"git+{root.as_uri()}"
        if variant != "git":
            kind = "sdist" if variant == "sdist" else "wheel"
            session.install("build")
            session.run("python", "-m", "build", f"--{kind}", "-o", "dist", root, silent=True)
            source = next(Path(folder, "dist").iterdir()).as_uri()
        session.install(f"spbc_xp{f'[{extra}]' * bool(extra)} @ {source}", *pins)
        session.run("spbc-xp", "demo", silent=True)
        # Without -P, the folder tests/dask would pass for the library.
        session.run("python", "-P", os.fspath(root / "tests" / "first_use.py"), extra)
