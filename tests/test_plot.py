import matplotlib.pyplot as plt
import numpy as np
import pytest
from references import assert_close, peaks

import spbc_xp as sx

X, A = peaks(30)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_spectra_are_drawn_on_the_given_axes_and_coloured():
    fit, axes = sx.spbcn(X, A), plt.subplots(3)[1]
    assert sx.plot.spectra(fit, A, positions=np.arange(90) * 2, axes=axes) is axes
    lines = axes[2].collections[0]
    assert_close(lines.get_segments()[4], np.c_[np.arange(90) * 2, fit.corrected[4]], 0)
    assert_close(lines.get_array(), A, 0)
    sx.plot.spectra(fit, ["$a_$", "b"] * 15)[0].figure.canvas.draw()


def test_curves_show_the_computed_values():
    fit, choice = sx.asls(X, lam=[1e2, 1e4]), sx.select_lam(X)
    assert_close(
        sx.plot.sweep(fit, [1e2, 1e4], index=3).lines[2].get_ydata(), fit.baseline[1, 3], 0
    )
    assert_close(sx.plot.selection(choice).lines[0].get_ydata(), choice.scores, 0)
    expected = 1 / (1 + 10 * (2 - 2 * np.cos(np.arange(1, 40) * np.pi / 40)))
    assert_close(sx.plot.filter_factors(40, 10).lines[0].get_ydata(), expected, 1e-12)


def test_boxes_run_from_the_10th_to_the_90th_percentile():
    study = sx.evaluate(X, A, methods=["none", "eilers"], n_splits=20, max_components=3)
    axes = sx.plot.scores(study)
    assert axes.shape == (3, 2)
    rmse, ax = study.scores.query("method == 'none'").rmse, axes[2, 0]
    assert_close(
        np.unique(ax.patches[0].get_path().vertices[:, 1]), rmse.quantile([0.1, 0.9]), 1e-12
    )
    assert [line.get_ydata()[1] for line in ax.lines[:2]] == [rmse.min(), rmse.max()]
