"""The polynomials, SNIP, the rubber band and the opening."""

import functools
import inspect
from pathlib import Path

import numpy as np
import pytest

import spbc_xp as sx
from tests.catalogue import UNPENALISED, UNPENALISED_OPTIONS, defaults, swept
from tests.data_sets import REAL, SIMULATED, load
from tests.optional import FRAMEWORK, SLOW, jax, mpmath, pybaselines, slow, torch
from tests.references import assert_close, peaks, peer, uneven

X = peaks()[0]
CASES = {
    "poly": {"poly_order": 4},
    "modpoly": {"poly_order": 3},
    "imodpoly": {"poly_order": 3},
    "snip": {"max_half_window": 9},
    "rubberband": {},
    "mor": {"half_window": 7},
}


@pytest.mark.parametrize("name", [*UNPENALISED, "aspls"])
def test_each_option_of_pybaselines_has_its_default_or_is_listed_as_left_out(name):
    manual = (Path(__file__).parents[2] / "docs" / "migrating.md").read_text("utf-8")
    (left_out,) = [row for row in manual.splitlines() if row.startswith(f"| `{name}` |")]
    theirs = inspect.signature(getattr(pybaselines.Baseline(), name)).parameters
    for key in theirs.keys() - {"data", "kwargs"}:
        if key in defaults(name):
            assert defaults(name)[key] == theirs[key].default
        else:
            assert f"`{key}`" in left_out


@pytest.mark.parametrize("file", [*SIMULATED, *slow(*REAL)])
@pytest.mark.parametrize("name", UNPENALISED)
def test_matches_pybaselines_on_each_data_set(name, file):
    X = load(file).X
    X = X[np.isfinite(X).all(axis=1)][:: len(X) // 12]
    for options in ({}, CASES[name]):
        assert_close(UNPENALISED[name](X, **options).baseline, peer(name, X, **options), 1e-9, X)


@pytest.mark.filterwarnings("ignore:max_half_window values")
@pytest.mark.parametrize(("name", "options"), UNPENALISED_OPTIONS)
def test_options_mean_what_they_do_in_pybaselines(engine, name, options):
    fit = UNPENALISED[name](X, engine=engine, **options)
    assert_close(fit.baseline, peer(name, X, **options), 1e-8, X)
    if "modpoly" in name:
        history = getattr(pybaselines.Baseline(), name)(X[0], **options)[1]["tol_history"]
        assert fit.n_iter[0] == 1 + len(history)


@pytest.mark.parametrize("name", UNPENALISED)
def test_every_backend_takes_every_argument_at_once(backend, name):
    """Each piece of the reference is a call of its own, on sorted positions with no gap."""
    t, mixed = uneven(90), np.random.default_rng(0).permutation(90)
    sign, exclude = (1, -1)[name != "poly"], np.arange(90) < 4
    holed = np.where(np.arange(90) >= 90 - np.arange(6)[:, None], np.nan, sign * X)
    options = CASES[name] | {"peaks": "down"} if sign < 0 else CASES[name]
    fit = backend.run(
        UNPENALISED[name],
        holed[:, mixed].T,
        axis=0,
        positions=t[mixed],
        breaks=np.flatnonzero(mixed == 40),
        exclude=exclude[mixed],
        nan_policy="omit",
        **options,
    )
    found = sign * fit.baseline.T[:, np.argsort(mixed)]
    for i, (x, z) in enumerate(zip(X, found, strict=True)):
        for piece in (slice(4, 40), slice(40, 90 - i)):
            assert_close(z[piece], peer(name, [x[piece]], t[piece], **CASES[name])[0], 1e-9)
    assert np.isfinite(found).all()
    assert fit.converged.tolist() == [True] * 6


@pytest.mark.parametrize("name", ["snip", "mor"])
def test_each_spectrum_gets_its_own_window(backend, name):
    assert len({pybaselines.utils.optimize_window(x) for x in X}) > 1
    assert_close(backend.run(UNPENALISED[name], X).baseline, peer(name, X), 1e-12)


@pytest.mark.parametrize("name", UNPENALISED)
def test_a_list_is_a_sweep(engine, name):
    key, run = swept(name), functools.partial(UNPENALISED[name], engine=engine)
    fit = run(X.reshape(2, 3, 90), **{key: np.array([[2, 5, 3]])})
    expected = [run(X, **{key: value}).baseline for value in (2, 5, 3)]
    assert fit.corrected.shape == (1, 3, 2, 3, 90)
    assert fit.n_iter.shape == fit.converged.shape == (1, 3, 2, 3)
    assert_close(fit.baseline.reshape(3, 6, 90), expected, 1e-12)
    assert run(X[0], **{key: [4]}).baseline.shape == (1, 90)


@pytest.mark.parametrize("name", UNPENALISED)
def test_an_inner_gap_is_bridged(engine, name):
    t, gaps = uneven(90), np.random.default_rng(0).random(X.shape) < 0.1
    gaps[:, [0, -1]], gaps[:, 20:35] = False, True
    fit = UNPENALISED[name](X + 1e6 * gaps, positions=t, exclude=gaps, engine=engine, **CASES[name])
    for x, z, gap in zip(X, fit.baseline, gaps, strict=True):
        if name in ("snip", "mor"):
            assert_close(z, peer(name, [np.interp(t, t[~gap], x[~gap])], **CASES[name])[0], 1e-10)
        else:
            assert_close(z[~gap], peer(name, [x[~gap]], t[~gap], **CASES[name])[0], 1e-10)


def test_segments_count_from_the_lowest_position(engine):
    t = uneven(90)[::-1]
    found = sx.rubberband(X, positions=t, segments=4, engine=engine).baseline
    assert_close(found, peer("rubberband", X, t, segments=4), 1e-12)


def test_the_band_is_the_highest_convex_curve_below_even_with_repeated_positions(engine):
    rng = np.random.default_rng(0)
    t, x = np.sort(rng.integers(12, size=30)).astype(float), rng.integers(5, size=(40, 30)) * 1.0
    i, j, k = np.ogrid[:30, :30, :30]
    share = (t[k] - t[i]) / np.maximum(t[j] - t[i], 1)
    chords = x[:, i] + share * (x[:, j] - x[:, i])
    expected = np.where((t[i] <= t[k]) & (t[k] <= t[j]), chords, np.inf).min(axis=(1, 2))
    assert_close(sx.rubberband(x, positions=t, engine=engine).baseline, expected, 1e-13)


@SLOW
@pytest.mark.parametrize("kept", [slice(None), slice(40, 200)])
def test_a_high_order_stays_accurate_in_float32(engine, kept):
    x, exclude = (1e3 + peaks(1, 240)[0][0]).astype("f4"), np.ones(240, bool)
    exclude[kept] = False
    with mpmath.workdps(60):
        V = mpmath.matrix(
            [[mpmath.mpf(i / 128 - 1) ** k for k in range(26)] for i in range(240)[kept]]
        )
        exact = V * mpmath.lu_solve(V.T * V, V.T * mpmath.matrix(x[kept].tolist()))
    found = sx.poly(x, poly_order=25, exclude=exclude, engine=engine).baseline[kept]
    assert_close(found, np.array(exact.tolist(), float)[:, 0], 2 * np.spacing(x.max()))


@SLOW
@pytest.mark.parametrize("name", UNPENALISED)
@pytest.mark.parametrize("factor", [2.0**-80, 2.0**80])
def test_float32_follows_float64_in_any_units(engine, name, factor):
    options = {"poly_order": 12, "tol": 1e-2} if "modpoly" in name else {}
    x = (factor * X).astype("f4")
    found = UNPENALISED[name](x, engine=engine, **options).baseline
    assert found.dtype == np.float32
    assert_close(found, UNPENALISED[name](x.astype(float), **options).baseline, 1e-5, x)


@pytest.mark.parametrize("name", UNPENALISED)
def test_a_bad_value_raises(engine, name):
    x, run = X.copy(), functools.partial(UNPENALISED[name], engine=engine, **CASES[name])
    x[2, 9] = np.inf
    with pytest.raises(ValueError, match=r"X\[2, 9\] is inf.*nan_policy"):
        run(x, positions=np.random.default_rng(0).permutation(90))


@FRAMEWORK
@pytest.mark.parametrize("name", UNPENALISED)
def test_in_a_trace_a_bad_value_spoils_only_its_spectrum(engine, name):
    x, run = X.copy(), functools.partial(UNPENALISED[name], engine=engine, **CASES[name])
    x[2, 9] = np.inf
    fit = torch.func.vmap(run)(torch.tensor(x))
    assert fit.baseline[2].isnan().all()
    assert fit.converged.tolist() == [True, True, False, True, True, True]
    assert_close(fit.baseline[3:], run(X[3:]).baseline, 1e-10)


def test_too_few_positions_for_the_order_give_nan(engine):
    exclude = np.tile(np.arange(90) >= 5, (6, 1))
    exclude[1, 4] = True
    with pytest.warns(sx.BaselineWarning, match="1 of 6 spectra have a NaN"):
        fit = sx.imodpoly(X, poly_order=4, exclude=exclude, engine=engine)
    assert np.isnan(fit.baseline).any(axis=1).tolist() == (~fit.converged).tolist()
    assert_close(fit.baseline[2:, :5], X[2:, :5], 1e-9)


def test_running_out_of_passes_warns(engine):
    with pytest.warns(sx.BaselineWarning, match="modpoly: 6 of 6 fits did not converge"):
        fit = sx.modpoly(X, max_iter=2, engine=engine)
    assert_close(fit.baseline, peer("modpoly", X, max_iter=2), 1e-12)


@FRAMEWORK
@pytest.mark.parametrize("name", UNPENALISED)
def test_gradients_match_finite_differences_in_torch_and_jax(name):
    rng, x = np.random.default_rng(0), X[:2]
    step, direction = rng.normal(size=(2, *x.shape))

    def loss(x, convert=np.asarray):
        fit = UNPENALISED[name](x, exclude=np.arange(90) == 30, **CASES[name])
        return (fit.corrected * convert(direction)).sum()

    expected = (loss(x + 1e-8 * step) - loss(x - 1e-8 * step)) / 2e-8
    tensor = torch.tensor(x, requires_grad=True)
    loss(tensor, torch.tensor).backward()
    for gradient in (tensor.grad.numpy(), jax.jit(jax.grad(loss))(x)):
        assert_close((gradient * step).sum(), expected, 1e-4, expected)


@FRAMEWORK
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("imodpoly", {"poly_order": [2, 3], "weights": np.linspace(1, 2, 90)}),
        ("snip", {"breaks": [40], "peaks": "down"}),
        ("rubberband", {"lam": 10.0, "learn_lam": True, "segments": 2}),
    ],
)
def test_the_layer_compiles_whole_with_the_same_gradients(name, options):
    if "weights" in options:
        options = options | {"weights": torch.tensor(options["weights"]).float()}
    layer, found = sx.nn.BaselineCorrection(name, **options), []
    for run in (layer, torch.compile(layer, fullgraph=True, backend="aot_eager")):
        x = torch.tensor(X, requires_grad=True)
        out = run(x)
        found.append((out, *torch.autograd.grad(out.square().sum(), [x, *layer.parameters()])))
    torch.testing.assert_close(*found)
    plain = {key: value for key, value in options.items() if key != "learn_lam"}
    expected = UNPENALISED[name](X, **plain).corrected
    assert_close(out.detach(), np.moveaxis(expected, 0, -2), 1e-6)
    exported = torch.export.export(layer, (x.detach(),)).module()
    torch.testing.assert_close(exported(x.detach()), out)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("poly", {"poly_order": 90}, "poly_order=90 needs at least 91"),
        ("poly", {"poly_order": [2, 2.5]}, "poly_order must be an integer"),
        ("poly", {"poly_order": []}, "poly_order is empty"),
        ("modpoly", {"poly_order": 5, "breaks": [4]}, "piece of 4 channel.*poly_order=5"),
        ("modpoly", {"exclude": np.arange(90) > 1}, "too few channels"),
        ("imodpoly", {"num_std": -1}, "num_std must be"),
        ("snip", {"filter_order": 3}, "filter_order must be 2, 4, 6 or 8"),
        ("snip", {"max_half_window": 0}, "max_half_window must be"),
        ("mor", {"peaks": "negative"}, "peaks must be one of"),
        ("rubberband", {"segments": 60}, "segments must leave"),
        ("rubberband", {"segments": [95]}, "segments must leave"),
    ],
)
def test_bad_arguments_are_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        UNPENALISED[name](X, **options)


@FRAMEWORK
def test_which_engine_knows_them():
    on_cpu = jax.device_put(X, jax.devices("cpu")[0])
    inputs = X, torch.tensor(X), on_cpu, torch.tensor(X, requires_grad=True)
    assert [sx.which_engine(x, method="snip") for x in inputs] == ["numba"] * 3 + ["portable"]


@pytest.mark.parametrize("name", UNPENALISED)
def test_threads_and_runs_of_rows_change_nothing(name, monkeypatch):
    x = peaks(40)[0]
    x[7, 3] = np.nan
    run = functools.partial(UNPENALISED[name], x, nan_policy="omit", exclude=x > 3, **CASES[name])
    expected = run(workers=1).baseline
    monkeypatch.setattr("spbc_xp._engines.cpu.threads._VISITS_PER_THREAD", 1)
    for module in ("cpu.unpenalised.launch", "portable.unpenalised"):
        monkeypatch.setattr(f"spbc_xp._engines.{module}._VALUES_AT_ONCE", 1000)
    np.testing.assert_array_equal(run(workers=3).baseline, expected)
    assert_close(run(engine="portable").baseline, expected, 1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_the_engines_agree_on_tiny_and_holed_spectra(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 40))
    x, exclude = rng.normal(size=(8, n)), rng.random((8, n)) < rng.choice([0, 0.3])
    exclude[:, rng.choice(n, 3, replace=False)] = False
    size, smoothing = int(rng.integers(1, 50)), min(int(rng.integers(0, 12)), n)
    for method, options in (
        (sx.snip, {"filter_order": 8}),
        (sx.snip, {"max_half_window": size, "smooth_half_window": smoothing}),
        (sx.mor, {}),
        (sx.mor, {"half_window": size}),
        (sx.rubberband, {"smooth_half_window": smoothing, "segments": 2}),
        (sx.imodpoly, {"poly_order": 1}),
    ):
        z = [method(x, exclude=exclude, engine=e, **options).baseline for e in ("auto", "portable")]
        assert_close(*z, 1e-9, z[0])
