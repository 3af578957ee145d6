import functools
import http.server
import shutil
import threading

import numpy as np
import pytest

from spbc_xp import datasets
from tests.optional import need
from tests.references import assert_close
from tests.shared_data import path


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder that a server on loopback offers in place of the real address."""
    need("pooch")
    folder = tmp_path / "served"
    folder.mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(
            datasets, "_COOKIE_URL", f"http://127.0.0.1:{server.server_port}/cookie.rda"
        )
        yield folder
        server.shutdown()


def test_the_cookie_data_is_downloaded_once(served, tmp_path, cookie):
    shutil.copy(path("cookie.rda"), served)
    datasets.fetch_cookie(tmp_path / "cache")
    (served / "cookie.rda").unlink()
    data = datasets.fetch_cookie(tmp_path / "cache")
    assert_close(data.spectra, cookie.X, 1e-12)
    assert (data.axis[0], data.axis[-1]) == (1100, 2498)
    for name, values in data.analytes.items():
        assert_close(values, getattr(cookie, name), 1e-12)


def test_a_failed_or_wrong_download_says_what_to_do(served, tmp_path):
    with pytest.raises(OSError, match=r"offline.*put it in .*cache.*simulate"):
        datasets.fetch_cookie(tmp_path / "cache")
    (served / "cookie.rda").write_text("something else")
    with pytest.raises(OSError, match="hash is wrong"):
        datasets.fetch_cookie(tmp_path / "cache")
    assert not list((tmp_path / "cache").iterdir())


def test_simulated_spectra_are_seeded_mixtures_on_their_baselines():
    data = datasets.simulate(20, 200, noise=0, seed=3)
    np.testing.assert_array_equal(data.spectra, datasets.simulate(20, 200, noise=0, seed=3).spectra)
    amounts, signal = np.column_stack(list(data.analytes.values())), data.spectra - data.baselines
    assert_close(amounts @ np.linalg.lstsq(amounts, signal)[0], signal, 1e-12)
