"""Where both sides carry labels, they are followed, or said to disagree."""

import numpy as np
import pandas as pd
import pytest

import spbc_xp as sx
from spbc_xp.sklearn import SPBCN, Eilers
from tests.optional import FRAMEWORK, need, torch
from tests.references import assert_close, peaks, uneven

pytestmark = pytest.mark.filterwarnings("ignore:.*(dwarf|end of the grid)")
X, A = peaks(12, 40)
AXIS, IDS = np.round(1100 + uneven(40), 3), [f"S{i}" for i in range(12)]
SPECTRA = pd.DataFrame(X, IDS, AXIS)
TABLE = pd.DataFrame({"water": A.ravel(), "fat": np.cos(np.arange(12)) + 2}, IDS)
seeds = pytest.mark.parametrize("seed", range(3))
supervised = pytest.mark.parametrize("method", [sx.spbcn, sx.spbci])


def shuffled(table, seed, axes=(0,)):
    for axis in axes:
        table = table.sample(frac=1, axis=axis, random_state=seed + axis)
    return table


@seeds
@supervised
def test_rows_are_paired_by_label(method, seed):
    expected, table = method(X, TABLE.to_numpy(), positions=AXIS), shuffled(TABLE, seed)
    fit = method(SPECTRA, table)
    assert_close(fit.baseline, expected.baseline, 1e-10)
    assert_close(method(SPECTRA.T, table, axis=0).baseline.T, expected.baseline, 1e-10)
    again = fit.model.apply(
        SPECTRA, table[["fat", "water"]].rename(str.upper, axis=1).rename(str.lower)
    )
    assert_close(again.baseline, expected.baseline, 1e-10)


@FRAMEWORK
def test_rows_are_paired_in_layers():
    table = shuffled(TABLE, 0)
    layers = (
        sx.nn.SupervisedCorrection().fit(SPECTRA, table),
        sx.nn.SupervisedCorrection().fit(X, TABLE),
    )
    assert torch.allclose(layers[0].coefficients, layers[1].coefficients)


def test_rows_are_paired_in_studies():
    table, groups = shuffled(TABLE, 0), pd.Series(np.arange(12) // 2, IDS)
    options = {"methods": ["covariate"], "n_splits": 3}
    expected = sx.evaluate(X, TABLE.fat, TABLE.water, groups=groups, **options).scores
    found = sx.evaluate(SPECTRA, table.fat, table.water, groups=shuffled(groups, 1), **options)
    assert_close(found.scores.rmse, expected.rmse, 1e-9)
    gaps = TABLE.water.where(TABLE.index != "S3")
    assert_close(
        sx.estimate_analytes(SPECTRA, shuffled(gaps, 0)), sx.estimate_analytes(X, gaps), 1e-9
    )


def test_a_table_sorted_by_its_analyte_is_put_back_in_order():
    table = pd.DataFrame(X).assign(water=A)
    with pytest.warns(sx.BaselineWarning, match="reordered to match"):
        fit = sx.spbcn(table.iloc[:, :-1], table.sort_values("water").water.astype(str))
    assert_close(fit.baseline, sx.spbcn(X, A).baseline, 1e-12)


def test_row_labels_that_disagree_are_reported():
    expected = sx.spbcn(X, TABLE, positions=AXIS).baseline
    for index in ([*IDS[:-1], "T"], [*IDS[:-1], "S0"]):
        with pytest.raises(ValueError, match=r"disagree: .* where X has 'S11'.*to_numpy"):
            sx.spbcn(SPECTRA, TABLE.set_axis(index))
    with pytest.raises(ValueError, match="'other S0' stands where X has 'S0'"):
        sx.spbcn(SPECTRA, TABLE.rename(lambda name: f"other {name}"))
    with pytest.warns(sx.BaselineWarning, match="paired as they stand"):
        found = sx.spbcn(SPECTRA.set_axis(np.arange(12) + 3), TABLE.reset_index(drop=True))
    assert_close(found.baseline, expected, 1e-12)
    replicates = np.arange(12) // 2
    for x, a in [
        (SPECTRA, TABLE.reset_index(drop=True)),
        (SPECTRA.set_axis(replicates), TABLE.set_axis(replicates.astype(str))),
    ]:
        assert_close(sx.spbcn(x, a).baseline, expected, 1e-12)


@pytest.mark.parametrize("fitted", [TABLE[["water"]], TABLE.water])
def test_a_model_knows_the_names_of_its_analytes(fitted, tmp_path):
    fit = sx.spbcn(X, fitted)
    fit.model.save(tmp_path / "model")
    model = sx.load_model(tmp_path / "model")
    for wrong in (TABLE.fat, TABLE[["fat"]], TABLE.set_axis(["Water", "WATER"], axis=1)):
        with pytest.raises(ValueError, match=r"model needs \['water'\]"):
            model.apply(X, wrong)
    for right in (TABLE.water.rename(" Water"), TABLE, TABLE.water.to_numpy()):
        assert_close(model.apply(X, right).baseline, fit.baseline, 1e-12)
    for one in (TABLE.iloc[2, ::-1], TABLE.iloc[2, :1], TABLE.water[2:3]):
        assert_close(model.apply(X[2], one).baseline, fit.baseline[2], 1e-12)
    with pytest.raises(ValueError, match="model needs"):
        model.apply(X[2], TABLE.iloc[2, 1:])


def test_names_count_even_if_only_some_analytes_have_one():
    model = sx.spbcn(X, TABLE.set_axis(["water", 1], axis=1)).model
    with pytest.raises(ValueError, match="model needs"):
        model.apply(X, TABLE[["fat", "water"]])


@seeds
@supervised
def test_a_model_follows_the_labels_of_the_channels(method, seed, tmp_path):
    options = {"positions": AXIS, "breaks": [20], "stiffness": 1 + np.arange(40) % 3}
    fit = method(SPECTRA, TABLE, exclude=np.arange(40) == 7, **options)
    fit.model.save(tmp_path / "model")
    x = shuffled(SPECTRA, seed, (0, 1))
    expected = pd.DataFrame(fit.baseline, IDS, AXIS).loc[x.index, x.columns]
    unlabelled = method(X, TABLE, exclude=np.arange(40) == 7, **options).model
    for model in (fit.model, sx.load_model(tmp_path / "model"), unlabelled):
        for labels in (x.columns, x.columns.astype(str), x.columns.astype("f4")):
            assert_close(model.apply(x.set_axis(labels, axis=1), TABLE).baseline, expected, 1e-9)


def test_a_model_reports_another_axis():
    model = sx.spbcn(SPECTRA, TABLE).model
    with pytest.raises(ValueError, match="channel labels of X and the model disagree"):
        model.apply(SPECTRA.set_axis([*AXIS[1:], 2000], axis=1), TABLE)
    with pytest.raises(ValueError, match="channel labels of X and the model disagree"):
        model.apply(SPECTRA.set_axis(AXIS + 500, axis=1), TABLE)


@seeds
def test_arguments_for_each_channel_are_paired_by_label(seed):
    rng = np.random.default_rng(seed)
    labelled = {
        "positions": pd.Series(AXIS, AXIS),
        "exclude": pd.Series(rng.random(40) < 0.2, AXIS),
        "stiffness": pd.DataFrame(rng.uniform(1, 9, (12, 1)), IDS),
        "weights": pd.DataFrame(rng.random((12, 40)), IDS, AXIS),
    }
    plain = {name: value.to_numpy() for name, value in labelled.items()}
    mixed = {name: shuffled(value, seed, range(value.ndim)) for name, value in labelled.items()}
    for method in (sx.eilers, sx.asls):
        assert_close(method(SPECTRA, **mixed).baseline, method(X, **plain).baseline, 1e-10)
    assert_close(sx.select_lam(SPECTRA, **mixed).scores, sx.select_lam(X, **plain).scores, 1e-5)
    found = Eilers(exclude=mixed["exclude"]).fit_transform(SPECTRA)
    assert_close(found, sx.eilers(X, positions=AXIS, exclude=plain["exclude"]).corrected, 1e-10)


def test_positions_in_another_order_than_the_columns_are_refused():
    with pytest.raises(ValueError, match="positions has the channel labels of X in another order"):
        sx.asls(shuffled(SPECTRA, 0, (1,)), positions=AXIS)


def test_transformers_compare_columns_that_are_numbers():
    table = SPECTRA.copy()
    table[0.0] = TABLE.water
    for transformer in (Eilers(), SPBCN(analytes=-1)):
        with pytest.raises(ValueError, match="another order"):
            transformer.fit(table).transform(table.iloc[:, ::-1])


def test_data_arrays_are_paired_by_dimension_and_coordinate():
    xr = need("xarray")
    coords = {"y": [5, 6, 7], "x": [0.5, 1, 2, 3], "shift": AXIS}
    cube = xr.DataArray(X.reshape(3, 4, 40), coords, list(coords))
    water = cube.isel(shift=0, drop=True).copy(data=A.reshape(3, 4)).rename("water")
    fit = sx.spbcn(cube, water.T.isel(y=[2, 0, 1]))
    assert_close(fit.baseline.reshape(12, 40), sx.spbcn(X, A, positions=AXIS).baseline, 1e-12)
    with pytest.raises(ValueError, match="model needs"):
        fit.model.apply(cube, water.rename("fat"))
    found = sx.eilers(cube, stiffness=cube.y[::-1]).baseline
    assert_close(
        found, sx.eilers(cube.data, positions=AXIS, stiffness=np.c_[5:8][..., None]).baseline, 1e-12
    )
