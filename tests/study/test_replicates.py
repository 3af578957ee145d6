"""Scans of one sample stay together without being asked to, and summary rows are no samples."""

import numpy as np
import pandas as pd
import pytest

import spbc_xp as sx
from spbc_xp._cli.main import main
from spbc_xp._study.replicates import replicates_of
from tests.data_sets import WIDE, load
from tests.optional import need
from tests.study.summaries import words

X, FAT = load(WIDE).X[:56], load(WIDE).fat[:56]
PLAIN = {"treatment": "none"}


def scans(samples, each, noise=1e-4, scatter=0.0, seed=0):
    """With a target of pure noise, and in no order."""
    rng = np.random.default_rng(seed)
    groups = rng.permutation(samples * each) // each
    gain, offset = scatter * rng.normal(size=(2, groups.size, 1))
    x = X[groups] * (1 + gain) + offset + rng.normal(0, noise, (groups.size, X.shape[1]))
    return x, rng.normal(size=samples)[groups], groups


def found(x, y, **columns):
    return replicates_of(np.array(x), np.reshape(y, (len(x), -1)).astype(float), columns).groups


def are_alike(first, second):
    return np.array_equal(pd.factorize(first)[0], pd.factorize(second)[0])


def test_noise_on_8_samples_of_20_scans_is_promised_no_accuracy():
    x, y, groups = scans(8, 20)
    ours, told = sx.calibrate(x, y, **PLAIN), sx.calibrate(x, y, groups=groups, **PLAIN)
    assert ours.rmse == pytest.approx(told.rmse)
    assert ours.rmse > 0.5 * y.std()
    assert "Replicates were kept together, as 8 samples" in words(ours)
    assert sx.calibrate(x, y, groups=range(160), **PLAIN).rmse < 0.1 * y.std()
    study = sx.evaluate(x, y, methods="none", n_splits=5)
    assert study.scores.equals(sx.evaluate(x, y, groups=groups, methods="none", n_splits=5).scores)
    assert "as 8 samples" in words(study)


@pytest.mark.parametrize(("samples", "each"), [(5, 30), (8, 20), (20, 3), (50, 2), (50, 12)])
@pytest.mark.parametrize(("noise", "scatter"), [(1e-4, 0), (1e-2, 0), (1e-4, 0.05)])
def test_replicates_are_known_by_target_and_spectrum(samples, each, noise, scatter):
    x, y, groups = scans(samples, each, noise, scatter, seed=samples)
    assert are_alike(found(x, y), groups)


def test_also_if_samples_share_a_target_or_scans_have_their_own_or_few_were_repeated():
    x, y, groups = scans(8, 20)
    assert are_alike(found(x, groups % 2), groups)
    assert are_alike(found(x, y + np.random.default_rng(1).normal(0, 0.02, 160)), groups)
    rows = np.r_[0:56, 3, 3, 17]
    assert are_alike(
        found(X[rows] + np.random.default_rng(2).normal(0, 1e-4, (59, 240)), FAT[rows]), rows
    )


@pytest.mark.parametrize(("levels", "each"), [(2, 30), (5, 12), (10, 5), (8, 20), (20, 3)])
def test_separate_samples_at_set_levels_are_no_replicates(levels, each):
    rng, t = np.random.default_rng(levels), np.linspace(0, 1, 200)
    y = np.repeat(np.linspace(0, 1, levels), each)
    amounts = np.c_[y, rng.uniform(0, 1, (y.size, 2))]
    x = amounts @ np.exp(-(((t - np.c_[[0.2, 0.5, 0.8]]) / 0.03) ** 2))
    assert are_alike(found(x + rng.normal(0, 0.01, x.shape), y), np.arange(y.size))


def test_the_fish_oil_replicates_are_found_and_other_real_sets_have_none():
    fish = load("raman_fishoil.csv.gz")
    for rows in (slice(None), np.random.default_rng(0).permutation(126)[:100]):
        assert are_alike(found(fish.X[rows], fish.iodine[rows]), fish.iodine[rows])
    for name in ("cookie.csv", "corn_m5.csv", "milk_nir_leuven.csv.gz"):
        y = load(name).oil if "corn" in name else load(name).fat
        for target in (y, np.round(y / y.std())):
            assert np.unique(found(load(name).X, target)).size == y.size
    assert np.unique(found(load("tecator.csv").X, load("tecator.csv").fat)).size == 215 - 22


def test_a_repeated_id_is_enough_and_other_repeats_are_not(tmp_path, capsys):
    ids = pd.Series([f"D{i // 2}" for i in range(56)])
    expected = sx.calibrate(X, FAT, groups=ids, **PLAIN).rmse
    table, file = pd.DataFrame(X, columns=range(900, 1140)), tmp_path / "in.csv"
    table.assign(sample=ids, fat=FAT).to_csv(file, index=False)
    for x, y in (
        (table.set_axis(ids.to_numpy()), FAT),
        (X, pd.Series(FAT, ids.to_numpy())),
        (sx.io.read(file), FAT),
    ):
        assert sx.calibrate(x, y, **PLAIN).rmse == pytest.approx(expected)
    regressor = sx.sklearn.CalibrationRegressor(**PLAIN).fit(table.set_axis(ids.to_numpy()), FAT)
    assert regressor.calibration_.rmse == pytest.approx(expected)
    assert main(f"calibrate {file} --target fat --treatment none -o {tmp_path}/m.npz".split()) == 0
    assert "28 samples: rows with the same sample" in " ".join(capsys.readouterr().out.split())

    alone, repeats = sx.calibrate(X, FAT, **PLAIN), np.arange(56) % 7
    assert "Replicates" not in alone.summary
    assert sx.calibrate(table.set_axis(repeats), FAT, **PLAIN).rmse == pytest.approx(alone.rmse)
    assert np.unique(found(X, FAT, scan_no=repeats, label=repeats, lot=repeats)).size == 56


def test_too_few_samples_are_refused_with_the_way_out():
    x, y, _ = scans(2, 30)
    with pytest.raises(ValueError, match=r"in 2 groups.*groups=range\(len\(X\)\)"):
        sx.calibrate(x, y)


def with_footer(**rows):
    table = pd.DataFrame(X[:12], [f"D{i}" for i in range(12)], range(900, 1140))
    table.insert(0, "fat", FAT[:12])
    footer = {name: table.agg(how) if how else table.iloc[0] * 1.01 for name, how in rows.items()}
    return pd.concat([table, pd.DataFrame(footer).T])


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("rows", "samples"),
    [
        ({"Mean": "mean", "StDev": "std", "Total": "sum"}, 12),
        ({"AVERAGE:": "mean", "Std. Dev.": "std", "Min": "min", "Max": "max", "n": "count"}, 12),
        ({"SD": "std"}, 12),
        ({"Mittelwert": "mean"}, 12),
        ({"Std": None}, 13),
        ({"Max": None, "Mean": "mean"}, 13),
        ({"Mean Valley": None}, 13),
    ],
)
def test_summary_rows_are_no_samples(tmp_path, ending, rows, samples):
    table, file = with_footer(**rows), tmp_path / f"in.{ending}"
    need("openpyxl")
    (table.to_csv if ending == "csv" else table.to_excel)(file, index_label="id")
    spectra = sx.io.read(file)
    assert spectra.metadata["id"].tolist() == table.index[:samples].tolist()
    assert ("summary row(s) left out" in spectra.description) == (samples < len(table))
    assert len(sx.calibrate(table.iloc[:, 1:], table.fat, **PLAIN).cross_validation) == samples


def test_nor_is_a_last_column_that_is_their_mean(tmp_path):
    for how, count in (("mean", 12), ("max", 13)):
        table = with_footer(Mean=how).drop(columns="fat").T
        table.to_csv(tmp_path / "in.csv", index_label="nm")
        assert len(sx.io.read(tmp_path / "in.csv").values) == count
