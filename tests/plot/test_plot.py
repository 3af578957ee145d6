import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.cross_decomposition import PLSRegression

import spbc_xp as sx
from tests.references import assert_close, peaks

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


def drawn(axes):
    return {ax.get_title(): ax.lines for ax in np.ravel(axes) if ax.get_visible()}


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_each_baseline_is_drawn_over_its_own_spectrum():
    x = X.copy()
    x[3], x[8], x[11], x[20] = x[3] + 50, x[8] - 50, np.median(X, axis=0), np.nan
    x[5, 60] += 200
    with pytest.warns(sx.BaselineWarning, match="NaN baseline"):
        fit = sx.asls(x, lam=1e3, nan_policy="omit")
    fit.converged[17] = False
    panels = drawn(sx.plot.fits(fit, positions=2 * np.arange(90)))
    reasons = {
        11: "typical\n1 of 30 spectra are empty",
        3: "highest baseline",
        8: "lowest baseline",
        5: "largest peaks",
    }
    reasons |= {17: "unconverged", 20: "unconverged"}
    assert list(panels) == [f"spectrum {row}: {reason}" for row, reason in reasons.items()]
    for row, (spectrum, baseline) in zip(reasons, panels.values(), strict=True):
        np.testing.assert_array_equal(spectrum.get_xydata(), np.c_[2 * np.arange(90), x[row]])
        np.testing.assert_array_equal(baseline.get_ydata(), fit.baseline[row])
    chosen = sx.plot.fits(fit, [-1, "typical"], names=[f"${i}_$" for i in range(30)])
    assert list(drawn(chosen)) == [r"\$29_\$", rf"\$11_\$: {reasons[11]}"]
    chosen[0, 0].figure.canvas.draw()
    for show, message in ((30, "no spectrum 30"), ("odd", "each kind in show"), ([], "no such")):
        with pytest.raises(ValueError, match=message):
            sx.plot.fits(fit, show)


def test_methods_are_compared_on_one_spectrum():
    assert len(drawn(sx.plot.compare(X))) == 9
    methods = {"asls": {"lam": 1e3}, "modpoly": {"poly_order": 3}, "poly": {}, "mor": {}}
    panels = drawn(sx.plot.compare(-X, methods, index=4, peaks="down", breaks=[50]))
    expected = {
        "asls, lam = 1e+03": sx.asls(X[4], lam=1e3, breaks=[50]),
        "modpoly, poly_order = 3": sx.modpoly(X[4], poly_order=3, breaks=[50]),
        "poly, poly_order = 2": sx.poly(X[4], breaks=[50]),
        "mor": sx.mor(X[4], breaks=[50]),
    }
    assert list(panels) == list(expected)
    for title, fit in expected.items():
        assert_close(panels[title][1].get_ydata(), -fit.baseline, 1e-12)


def test_orders_get_a_box_each():
    options = {"modpoly": {"poly_order": [1, 2, 3]}}
    study = sx.evaluate(X, A, methods=["none", "modpoly"], options=options, n_splits=5)
    assert len(sx.plot.scores(study)[0, 0].patches) == 4


def test_one_long_whisker_does_not_flatten_the_boxes():
    study = sx.evaluate(X, A, methods=["none", "snv"], n_splits=20, max_components=3)
    usual = study.scores.rmse.copy()
    study.scores.loc[0, "rmse"] = 1e3 * usual.max()
    ax = sx.plot.scores(study, metrics=("rmse",))[0, 0]
    low, high = ax.get_ylim()
    assert low < usual.quantile(0.25) < usual.quantile(0.75) < high < 4 * usual.max()
    assert any(line.get_marker() == "^" and line.get_ydata() == high for line in ax.lines)


def test_a_calibration_shows_its_held_out_predictions_and_its_weights():
    calibration = sx.calibrate(X, pd.DataFrame({"a": A, "$b_$": A**2}))
    table, weights = (
        t[t.target == "$b_$"] for t in (calibration.cross_validation, calibration.weights)
    )
    ax = sx.plot.predictions(calibration, target="$b_$")
    assert_close(ax.lines[1].get_xydata(), np.c_[A**2, table.predicted], 1e-15)
    ax.figure.canvas.draw()
    widths = [bar.get_width() for bar in sx.plot.weights(calibration, target=1, count=1).patches]
    assert widths[0] == pytest.approx(100 * weights.weight.max())
    assert sum(widths) == pytest.approx(100)
    with pytest.raises(ValueError, match="target is 'c'"):
        sx.plot.weights(calibration, target="c")


def test_suspects_are_labelled_and_a_validation_is_drawn_alike():
    ids, y = [f"$s_{i}" for i in range(len(X))], A * np.where(np.arange(len(X)) == 3, 100, 1)
    calibration = sx.calibrate(pd.DataFrame(X, ids), y, treatment="none")
    (label,) = (ax := sx.plot.predictions(calibration)).texts
    assert (label.get_text(), label.xy[0]) == (r"\$s_3", y[3])
    ax.figure.canvas.draw()
    points = sx.plot.predictions(calibration.validate(X, A)).lines[0].get_xydata()
    assert_close(points, np.c_[A, calibration.predict(X, interval=True).value], 1e-12)


def test_classes_get_a_confusion_matrix_and_a_curve_each():
    calibration = sx.calibrate(X, np.where(np.median(A) < A, "high", "low"), treatment="snv")
    table, ax = calibration.cross_validation, sx.plot.predictions(calibration)
    expected = pd.crosstab(table.measured, table.predicted).to_numpy()
    assert {t.get_position(): int(t.get_text()) for t in ax.texts} == {
        (i, j): expected[i, j] for i, j in np.argwhere(expected)
    }
    assert len(sx.plot.sensitivity(calibration).get_yticks()) == 2
    line, _ = sx.plot.sensitivity(calibration, target="low").lines
    step = 1e-5 * np.random.default_rng(0).normal(size=X.shape[1])
    odds = np.log(calibration.predict_proba(X.mean(axis=0) + np.outer([1, -1], step), force=True))
    assert line.get_ydata() @ step == pytest.approx(np.diff(odds[0] - odds[1])[0] / 4, rel=1e-3)


def test_the_sensitivity_is_the_slope_through_every_treatment():
    exclude, n = np.arange(X.shape[1]) < 3, X.shape[1]
    plain = sx.calibrate(X, A, treatment="none", exclude=exclude)
    pls = PLSRegression(plain._state.targets[0].components, scale=False).fit(X[:, 3:], A)
    slopes = sx.plot.sensitivity(plain).lines[0].get_ydata()
    assert np.isnan(slopes[:3]).all()
    assert_close(slopes[3:], pls.coef_[0], 1e-5, slopes[3:])
    blend = sx.calibrate(X, A).adjusted(X, 2 * A)
    step = 1e-6 * np.random.default_rng(0).normal(size=n)
    above, below = blend.predict(X.mean(axis=0) + np.outer([1, -1], step), interval=True).value
    slopes = sx.plot.sensitivity(blend).lines[0].get_ydata()
    assert slopes @ step == pytest.approx((above - below) / 2, rel=1e-2)


def test_noise_is_not_taken_for_the_largest_peaks():
    x = np.random.default_rng(0).normal(0, [[0.01], [0.01], [0.1]], (3, 400))
    x[1, 200:204] += 1
    titles = drawn(sx.plot.fits(sx.eilers(x, lam=1e8), "extreme"))
    assert [title[:10] for title in titles if "largest peaks" in title] == ["spectrum 1"]


@pytest.mark.parametrize("blank", [0.0, np.nan, np.random.default_rng(0).normal(size=(40, 90))])
@pytest.mark.filterwarnings("ignore:.*NaN baseline")
def test_empty_spectra_are_counted_and_never_shown(blank):
    x = np.r_[np.broadcast_to(blank, (40, 90)), X]
    fit = sx.asls(x, nan_policy="omit")
    first, *_ = titles = list(drawn(sx.plot.fits(fit, ["typical", "extreme"])))
    assert "40 of 70 spectra are empty" in first
    assert all(int(title.split()[1][:-1]) >= 40 for title in titles)


def test_tall_peaks_get_a_second_view_of_the_baseline():
    t = np.arange(400.0)
    x = 100 + t / 4 + 1e5 * np.exp(-(((t - 200) / 3) ** 2))
    axes = sx.plot.compare(x, ["snip", "rubberband"])
    above, below = np.reshape([ax.get_ylim() for ax in axes[0, 0].figure.axes], (2, 2, 2))
    assert (above[:, 1] > 1e5).all()
    assert ((below[:, 0] < 100) & (below[:, 1] > 200) & (below[:, 1] < 300)).all()


@pytest.mark.parametrize(
    ("header", "scale", "label", "descends"),
    [
        ("cm-1,%T", 1, "Wavenumber (cm⁻¹)", True),
        ("wavenumber,a", 1, "Wavenumber (cm⁻¹)", True),
        ("wavenumber,a", 1e4, "Wavenumber (cm⁻¹)", False),
        ("Raman shift [1/cm],a", 1, "Raman shift (cm⁻¹)", False),
        ("nm,Absorbance", 1, "Wavelength (nm)", False),
        ("time (min),a", 1, "time (min)", False),
    ],
)
def test_the_axis_has_its_quantity_and_units(tmp_path, header, scale, label, descends):
    table = np.c_[600 + 10 * np.arange(90), scale * X[0]]
    np.savetxt(tmp_path / "in.csv", table, delimiter=",", header=header, comments="")
    fit = sx.poly(sx.io.read(tmp_path / "in.csv"))
    for ax in (sx.plot.fits(fit)[0, 0], sx.plot.spectra(fit)[2], sx.plot.sweep(fit, 1)):
        assert (ax.get_xlabel(), ax.xaxis_inverted()) == (label, descends)
