"""Stores and clusters whose workers are not where the command is."""

import contextlib
import os
import shutil

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import xarray as xr
import zarr

import spbc_xp as sx
from spbc_xp._cli import schedulers
from spbc_xp._cli.main import main
from spbc_xp.dask._stores import shared
from tests.optional import SLOW
from tests.references import assert_close, peaks

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated")
X = peaks(12, 40)[0]
LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("elsewhere")
    zarr.create_array("in.zarr", data=X, chunks=(4, 40))


@SLOW
def test_workers_that_started_in_another_folder_give_the_same_result():
    with contextlib.chdir("elsewhere"):
        cluster = distributed.LocalCluster(n_workers=1, **LOCAL)
    with cluster:
        assert (
            main(f"correct in.zarr -o out.zarr --scheduler {cluster.scheduler_address}".split())
            == 0
        )
    assert_close(zarr.open_array("out.zarr")[...], sx.auto(X).corrected, 1e-8)
    assert os.listdir("elsewhere") == []


def test_a_lazy_fit_reads_its_store_from_any_folder():
    fit = sx.dask.asls(da.from_zarr("in.zarr"))
    with contextlib.chdir("elsewhere"):
        assert_close(fit.corrected.compute(), sx.asls(X).corrected, 1e-12)


def test_a_store_that_cannot_be_seen_is_an_error_and_not_fill_values():
    xr.DataArray(X, dims=("row", "channel"), name="counts").to_zarr("labelled.zarr")
    fits = [
        sx.dask.asls(x) for x in (da.from_zarr("in.zarr"), xr.open_zarr("labelled.zarr").counts)
    ]
    target = shared(zarr.open_array("in.zarr"))
    for store in ("in.zarr", "labelled.zarr"):
        shutil.rmtree(store)
    for fit in fits:
        with pytest.raises(FileNotFoundError, match="a worker cannot see"):
            dask.compute(fit.corrected)
    with pytest.raises(FileNotFoundError, match="a worker cannot see"):
        target[...] = np.ones_like(X)
    assert not os.path.exists("in.zarr")


def test_a_cluster_without_workers_gets_a_message(monkeypatch, capsys):
    monkeypatch.setattr(schedulers, "_SECONDS_WITHOUT_WORKERS", 0.3)
    with distributed.LocalCluster(n_workers=0, **LOCAL) as cluster:
        assert (
            main(f"correct in.zarr -o out.zarr --scheduler {cluster.scheduler_address}".split())
            == 1
        )
    assert "has had no workers" in capsys.readouterr().err
    assert sorted(os.listdir()) == ["elsewhere", "in.zarr"]
