import itertools
from importlib import resources

import numpy as np
import pytest

import spbc_xp as sx
from tests import crowded, mixtures
from tests.mixtures import geometric_mean, least_error_of_arpls, rms
from tests.optional import FRAMEWORK, SLOW, jax, torch
from tests.references import assert_close, uneven
from tests.shared_data import path

DATA = sx.datasets.simulate(6, 700, seed=3)
X, TRUTH, NOISE = DATA.spectra, DATA.baselines, 0.01
HOLES = np.random.default_rng(0).random(X.shape) < 0.05
AWKWARD = {"positions": uneven(700), "breaks": [400], "exclude": HOLES, "peaks": "down"}


def baseline(x, **options):
    return sx.auto(x, **options).baseline


def test_the_weights_are_small():
    assert (
        len((resources.files("spbc_xp._mathematics.auto") / "weights1.npz").read_bytes()) < 300_000
    )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_every_backend_gives_the_same(backend, dtype):
    fit = backend.run(sx.auto, -X, dtype=dtype, **AWKWARD)
    assert_close(fit.baseline, baseline(-X, **AWKWARD), 1e-8 if dtype == "float64" else 1e-4, X)
    assert fit.converged.all()


@pytest.mark.parametrize("n", [30, 700, 2500])
def test_units_offset_direction_and_company_have_no_say(n):
    x = sx.datasets.simulate(70, n, seed=n).spectra
    z = baseline(x, workers=2)
    for unit, offset in ((1e-12, 0), (1e9, -1e12), (3, 1e4)):
        assert_close((baseline(unit * x + offset) - offset) / unit, z, 1e-7)
    assert_close(baseline(x[:, ::-1])[:, ::-1], z, 1e-8)
    assert_close(baseline(x, positions=-0.3 * np.arange(n)), z, 1e-8)
    assert_close(baseline(-x, peaks="down"), -z, 1e-12)
    assert_close(baseline(x[37]), z[37], 1e-8)
    assert_close(baseline(x.T, axis=0, workers=1).T, z, 1e-8)


def test_nor_has_the_order_of_an_uneven_axis():
    t, mixed = uneven(700), np.random.default_rng(0).permutation(700)
    z = baseline(X, positions=t, exclude=HOLES)
    for order in (mixed, np.arange(700)[::-1]):
        found = baseline(X[:, order], positions=7 * t[order] - 9, exclude=HOLES[:, order])
        assert_close(found, z[:, order], 1e-7)


def test_it_follows_a_stitched_and_thinned_axis():
    kept = np.r_[0:200, 290:400, 400:700:3]
    assert rms(baseline(X[:, kept], positions=kept), TRUTH[:, kept]).mean() < NOISE


def test_each_piece_is_fitted_by_itself():
    z = baseline(X + 9 * (np.arange(700) >= 300), breaks=[300])
    assert_close(z, np.c_[baseline(X[:, :300]), 9 + baseline(X[:, 300:])], 1e-8)


def test_what_is_left_out_has_no_say():
    left_out = HOLES | (np.abs(np.arange(700) - 300) < 25) | (np.arange(700) < 40)
    z = baseline(X, exclude=left_out)
    assert rms(z[:, 40:], TRUTH[:, 40:]).mean() < NOISE
    assert_close(baseline(np.where(left_out, -1e30, X), exclude=left_out), z, 0)
    assert_close(baseline(np.where(left_out, np.nan, X), nan_policy="omit"), z, 0)
    assert_close(baseline(X[:, 40:], exclude=left_out[:, 40:]), z[:, 40:], 1e-8)


def test_constant_blank_and_straight_spectra():
    x = np.array([np.full(50, 7.0), np.zeros(50), np.linspace(2, 3, 50), np.full(50, np.nan)])
    with pytest.warns(sx.BaselineWarning, match="1 of 4 spectra have a NaN baseline"):
        fit = sx.auto(x, nan_policy="omit")
    assert fit.converged.tolist() == [True, True, True, False]
    assert not fit.corrected[:2].any()
    assert np.abs(fit.corrected[2]).max() < 1e-4
    with pytest.raises(ValueError, match=r"X\[3, 0\] is nan"):
        sx.auto(x)


def test_weights_from_a_later_release_are_refused():
    with pytest.raises(ValueError, match=r"version is 99.*upgrade"):
        sx.auto(X, version=99)


@pytest.mark.parametrize("noise", [0, 0.005, 0.04])
@pytest.mark.parametrize("kind", crowded.KINDS)
def test_it_beats_arpls_at_its_best_on_simulations_that_it_was_not_trained_on(kind, noise):
    cases = enumerate(itertools.product(crowded.SHAPES, range(4)))
    sets = [crowded.simulate(kind, 1, 800, shape=s, noise=noise, seed=i) for i, (s, _) in cases]
    x, truth = map(np.concatenate, zip(*sets, strict=True))
    assert geometric_mean(rms(baseline(x), truth) / least_error_of_arpls(x, truth)) < 1


def test_so_it_does_for_real_bands_on_real_backgrounds():
    sets = [mixtures.mixed(path("bands_and_backgrounds.npz"), kind, 200) for kind in mixtures.KINDS]
    each = [geometric_mean(rms(baseline(x), z) / least_error_of_arpls(x, z)) for x, z in sets]
    assert max(each) < 1.1
    assert geometric_mean(each) < 0.9  # the benchmark holds it against its target


@pytest.mark.parametrize("n", [30, 100, 1024, 1025, 11_098, 100_000])
def test_any_length_works(n):
    t, rng = np.linspace(0, 1, n), np.random.default_rng(n)
    truth = 1 + 0.5 * t + 0.3 * np.sin(3 * t)
    bands = np.exp(-(((t - 0.3) / 0.03) ** 2)) + 0.5 * np.exp(-(((t - 0.7) / 0.07) ** 2))
    assert rms(baseline(truth + bands + rng.normal(0, 0.005, (4, n))), truth).mean() < 0.01


@pytest.mark.parametrize("n", [60, 700, 5000])
@pytest.mark.parametrize("size", [0, 100])
def test_it_stays_in_the_noise_of_an_empty_spectrum(n, size):
    truth = size * np.linspace(-1, 0.5, n) ** 2
    errors = rms(baseline(truth + np.random.default_rng(0).normal(size=(40, n))), truth)
    assert errors.mean() < 4 / n**0.5
    assert errors.max() < 1.5


@pytest.mark.parametrize("n", [200, 1000, 4000])
@pytest.mark.parametrize("level", [0, 100, 1e4])
@pytest.mark.parametrize("fault", ["spike", "dead pixel", "dead first", "dead last", "zeros"])
def test_it_shrugs_off_faults(fault, level, n):
    data = sx.datasets.simulate(12, n, shape="polynomial", seed=n)
    x, truth = data.spectra + level, data.baselines + level
    where = {"spike": [n // 3], "dead pixel": [n // 2], "dead first": [0], "dead last": [-1]}
    where = where.get(fault, np.arange(n - n // 10, n))
    x[:, where] = {"spike": level + 300, "dead pixel": max(0, level - 300)}.get(fault, 0)
    assert np.delete(np.abs(baseline(x) - truth), where, axis=1).max(axis=1).mean() < 3 * NOISE


def test_it_does_not_wiggle_under_a_broad_band():
    t, rng = np.linspace(0, 1, 1500), np.random.default_rng(0)
    truth, band = np.exp(-2 * t), np.exp(-0.5 * ((t - 0.6) / 0.05) ** 2)
    error = (baseline(truth + band + rng.normal(0, 0.003, (8, 1500))) - truth)[:, band > 0.02]
    assert np.abs(np.diff(error)).sum(axis=1).max() < 0.02


def corrected(name):
    spectra = sx.io.read(path(name))
    fit = sx.auto(spectra, nan_policy="omit")

    def within(low, high):
        return fit.corrected[:, (spectra.axis >= low) & (spectra.axis <= high)]

    return within


def test_real_broad_bands_are_kept():
    tissue = corrected("fields/ftir_tissue.csv.gz")
    assert np.quantile(tissue(1640, 1670).max(axis=1), 0.05) > 0.5
    assert np.nanmean(corrected("raman_map_chondro.csv.gz")(1220, 1350)) > 380
    assert corrected("exports/ethanol_compressed.jdx")(3300, 3400).min() < -70
    assert corrected("fields/raman_broad_bands.csv")(1300, 1340).mean() > 400


def test_real_edges_and_steep_starts_are_followed():
    oil = corrected("raman_fishoil.csv.gz")
    assert np.abs(oil(-100, 600)).mean() < 0.1 * oil(1420, 1460).max(axis=1).mean()
    assert np.abs(corrected("fields/xrd_soil.csv")(0, 5)).mean() < 50


@FRAMEWORK
@pytest.mark.parametrize("library", ["torch", "jax"])
def test_the_gradient_is_that_of_finite_differences(library):
    rng = np.random.default_rng(0)
    direction, probe = rng.normal(size=(2, *X.shape))
    if library == "jax":
        slope = jax.jit(jax.grad(lambda x: (baseline(x, **AWKWARD) * probe).sum()))(-X)
    else:
        x = torch.tensor(-X, requires_grad=True)
        (slope,) = torch.autograd.grad(baseline(x, **AWKWARD), x, torch.tensor(probe))
    ahead, behind = (baseline(step * direction - X, **AWKWARD) for step in (1e-8, -1e-8))
    expected = ((ahead - behind) * probe).sum(axis=1) / 2e-8
    assert_close((np.asarray(slope) * direction).sum(axis=1), expected, 2e-3)
    assert not np.asarray(slope)[HOLES].any()


@FRAMEWORK
def test_the_gradient_of_a_constant_spectrum_is_finite():
    x = torch.tensor(np.r_[X[:1], np.ones((1, 700))], requires_grad=True)
    assert torch.autograd.grad(sx.auto(x).corrected.square().sum(), x)[0].isfinite().all()


@FRAMEWORK
def test_an_exported_layer_takes_any_batch():
    layer, x = sx.nn.BaselineCorrection("auto", exclude=HOLES[0]), torch.tensor(X)
    sizes = ({0: torch.export.Dim("batch", min=2)},)
    program = torch.export.export(layer, (x,), dynamic_shapes=sizes).module()
    assert_close(program(x[:3]), layer(x[:3]), 1e-8)


@FRAMEWORK
def test_torch_can_map_it():
    assert_close(torch.vmap(baseline)(torch.tensor(X)), baseline(X), 1e-8)


@FRAMEWORK
def test_the_layer_compiles_and_keeps_its_version():
    layer, x = sx.nn.BaselineCorrection("auto"), torch.tensor(X)
    assert_close(torch.compile(layer, fullgraph=True, backend="eager")(x), X - baseline(X), 1e-8)
    assert b'"version": 1' in layer.state_dict()["settings"].numpy().tobytes()


@SLOW
@FRAMEWORK
def test_training_lowers_the_error_and_gives_weights_of_the_shipped_form():
    from training import examples, fitting

    some = np.array([examples.gridded_example(seed) for seed in range(16)])
    assert np.array_equal(some[3], examples.gridded_example(3))
    before = fitting.untrained(np.random.default_rng(0))
    after = {key: half.astype("f4") for key, half in fitting.trained(some, 20).items()}
    with (resources.files("spbc_xp._mathematics.auto") / "weights1.npz").open("rb") as file:
        shipped = {key: half.astype("f4") for key, half in np.load(file).items()}
    assert {k: v.shape for k, v in after.items()} == {k: v.shape for k, v in shipped.items()}
    errors = [fitting.slope_of(halves, some)[1][-1] for halves in (before, after, shipped)]
    assert errors[0] > errors[1] > errors[2]
