"""The real compiler accepts the kernels, and finds registers for all that they hold."""

import itertools
import os
import re
from types import SimpleNamespace

import pytest

from spbc_xp._engines.cuda.launch import shares
from spbc_xp._engines.cuda.pieces import features_of
from spbc_xp._engines.cuda.source import source
from spbc_xp._engines.cuda.variant import MAX_CHANNELS, Features, variant_for
from spbc_xp._mathematics.rules import RULES
from spbc_xp._mathematics.unpenalised import Automatic, Opening, Polynomial, Snip
from tests.engines.cuda.host_gpu import SHARED_LIMITS

ALL_VARIANTS = os.environ.get("SPBC_XP_ALL_VARIANTS")
GENERAL = {"is_uneven": True, "has_breaks": True}
# The benchmark's kernels, and of each kernel the variant that is shortest of registers.
CASES = [
    (Features("solve_shared", "float32", 2), 1024),
    (Features("solve_shared", "float64", 2, is_uneven=True), 1024),
    (Features("solve", "float64", 2, has_kinks=True, **GENERAL), 8192),
    (Features("reweight", "float32", 2, "asls"), 1024),
    (Features("reweight", "float64", 2, "airpls", **GENERAL), 8192),
    (Features("reweight", "float64", 2, "aspls", **GENERAL), 8192),
    (Features("project", "float64"), 8192),
]
OF_ANY_LENGTH = [
    (Features("basis", "float32"), 2),
    *((features_of(task, "float32"), 2) for task in (Polynomial(), Snip(), Opening())),
    *((features_of(Automatic(1), dtype), 2) for dtype in ("float32", "float64")),
]


def every_case():
    yield from ((features._replace(dtype="float64"), n) for features, n in OF_ANY_LENGTH[:4])
    for dtype, n, is_uneven, has_breaks in itertools.product(
        ["float32", "float64"], [1024, 3471, 7000, 8192], [False, True], [False, True]
    ):
        plain = Features("solve", dtype, 2, None, is_uneven, has_breaks)
        yield from ((plain._replace(has_kinks=has_kinks), n) for has_kinks in (False, True))
        for rule in RULES if n == 8192 else ["airpls"]:
            yield plain._replace(kernel="reweight", rule=rule), n
        if not has_breaks and n < 4096:
            yield plain._replace(kernel="solve_shared"), n


def name_of(value):
    return "-".join(map(str, value)) if isinstance(value, Features) else None


def compiled(features, n, architecture):
    pytest.importorskip("cuda.bindings.nvrtc")
    from spbc_xp._engines.cuda.with_bindings import compile_for

    variant = variant_for(features, n, SHARED_LIMITS[architecture])
    image, log = compile_for(source(variant), architecture, "--ptxas-options=-v", "--no-cache")
    assert image
    assert "warning" not in log
    return variant, log


@pytest.mark.parametrize("architecture", [80, 90])
@pytest.mark.parametrize(
    ("features", "n"), [*OF_ANY_LENGTH, *(every_case() if ALL_VARIANTS else CASES)], ids=name_of
)
def test_ptxas_spills_nothing(features, n, architecture):
    variant, log = compiled(features, n, architecture)
    assert set(re.findall(r"(\d+) bytes (?:stack|spill)", log)) == {"0"}
    declared = sum(map(int, re.findall(r"(\d+) bytes smem", log)))
    assert not variant.fits(variant.shared_bytes + declared - 1)


@pytest.mark.parametrize("architecture", [75, 86, 120])
def test_older_and_newer_devices(architecture):
    compiled(Features("reweight", "float32", 1, "arpls", **GENERAL), 100, architecture)


@pytest.mark.parametrize("architecture", [80, 90])
@pytest.mark.parametrize("features", [features for features, _ in CASES], ids=name_of)
def test_every_length_up_to_the_limit_has_a_variant(features, architecture):
    limit = SHARED_LIMITS[architecture]
    for n in range(2, MAX_CHANNELS + 1):
        variant = variant_for(features, n, limit)
        assert n <= variant.capacity < n + 4 * variant.threads
        assert variant.segment <= 32
        assert variant.shared_bytes < limit
    assert variant_for(features, MAX_CHANNELS + 1, limit) is None


@pytest.mark.parametrize("multiprocessors", [46, 108, 132])
@pytest.mark.parametrize(("spectra", "lams"), [(65_536, 1), (65_536, 3), (10_000, 7), (5, 9000)])
def test_no_blocks_are_left_over_for_a_wave_of_their_own(multiprocessors, spectra, lams):
    runs, length = shares(SimpleNamespace(multiprocessors=multiprocessors), spectra, lams)
    assert (runs - 1) * length < spectra <= runs * length
    assert runs * lams <= max(16 * multiprocessors, lams) or length == 256
