"""Tables that say little of themselves are judged by their numbers, or refused."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.tables import outcome, table
from spbc_xp.io import read, write
from spbc_xp.io._tables.likeness import likelier_way, misfit
from tests.io.test_read_instruments import assert_reads, columns, lines

RNG = np.random.default_rng(0)
T = np.linspace(0, 1, 120)
AXIS = 1100.0 + 2 * np.arange(120)
X = RNG.uniform(0.7, 1.3, (20, 1)) * (0.3 + 0.3 * T + 0.2 * np.exp(-(((T - 0.4) / 0.08) ** 2)))
X = (X + RNG.normal(0, 1e-3, X.shape)).round(5)


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_generated_tables_are_read_rightly_or_refused_with_their_remedy(first, tmp_path):
    tables = map(table, range(first, first + 100))
    # Beside so few bare rows, a number of their size could as well be a channel.
    tables = [made for made in tables if made.axis is not None or len(made.values) > 5]
    outcomes = [(outcome(made, tmp_path / "a.csv"), made.recipe) for made in tables]
    assert [recipe for found, recipe in outcomes if found == "misread"] == []
    assert sum(found == "right" for found, _ in outcomes) > 0.8 * len(outcomes)


def test_the_measure_is_its_definition():
    noise = RNG.normal(size=(50, 400))
    for rows in (X, X.T, noise):
        roughness = np.mean([np.sum(np.diff(x) ** 2) / np.sum((x - x.mean()) ** 2) for x in rows])
        pairs = np.corrcoef(rows)[np.triu_indices(len(rows), 1)]
        assert misfit(rows) == pytest.approx(roughness / 2 + (1 - max(pairs.mean(), 0)) / 2)
    assert [likelier_way(values) for values in (X, X.T, noise)] == ["rows", "columns", None]


@pytest.mark.parametrize("power", [1, 2])
def test_a_first_column_that_rises_like_the_others_is_a_spectrum(parse, power):
    rising = (X[:, :1] * (1 + T) ** power + RNG.normal(0, 1e-5, X.shape)).round(6)
    assert_reads(parse(lines(rising.T)), rising, np.arange(120))
    assert_reads(parse(columns("", AXIS, *rising)), rising, AXIS)


@pytest.mark.parametrize("side", [0, 120])
def test_a_target_among_the_values_is_no_channel(parse, side):
    text = lines(np.insert(X, side, RNG.random(20).round(5), axis=1))
    with pytest.raises(ValueError, match=rf"column {side + 1} .*--channels"):
        parse(text)
    assert_reads(parse(text, channels=(1, 120) if side else (2, 121)), X, np.arange(120))


def test_named_analytes_beside_unnamed_channels(parse):
    rows = ([*x, x[-1], k / 40] for k, x in enumerate(X))
    spectra = parse(lines([[*[""] * 120, "fat", "water"], *rows]))
    assert_reads(spectra, X, np.arange(120))
    assert spectra.metadata["fat"].tolist() == X[:, -1].tolist()


def test_many_rows_under_an_unknown_name_and_rising_codes(parse):
    angle = (5 + 0.02 * np.arange(1800)).round(2)
    counts = RNG.poisson(100 + 900 * RNG.random((25, 1)) * np.cos(angle) ** 200)
    names = "|".join(["angle", *(f"soil{1000 + 7 * i}" for i in range(25))])
    assert_reads(parse(columns(names, angle, *counts)), counts, angle)


@pytest.mark.parametrize("has_index", [False, True])
def test_a_frame_without_labels_is_read_either_way_round(parse, has_index):
    for values in (X, X.T):
        assert_reads(parse(pd.DataFrame(values).to_csv(index=has_index)), X, np.arange(120))


def test_a_series_without_bands_could_lie_either_way(parse):
    series = np.outer(np.linspace(2, 1, 60), np.linspace(1, 3, 60) ** 2).round(4)
    text = lines([["", *AXIS[:60]], *np.c_[AXIS[60:], series]])
    with pytest.raises(ValueError, match="--layout rows or --layout columns"):
        parse(text)
    assert_reads(parse(text, layout="rows"), series, AXIS[:60])
    assert_reads(parse(text, layout="columns"), series.T, AXIS[60:])


def test_a_first_table_is_not_passed_over_as_titles(parse):
    text = columns("nm|a", AXIS, X[0]) + "\n" + columns("nm|b|c", AXIS, *X[1:3])
    with pytest.raises(ValueError, match=r"another table starts in line 124.*--skip-rows"):
        parse(text)
    assert_reads(parse(text, skip_rows=121), X[1:3], AXIS)


def test_a_spoilt_first_line_of_long_form_is_no_header(parse):
    rows = [[key, at, x[j]] for j, at in enumerate(AXIS) for key, x in zip("ab", X, strict=False)]
    rows[0][2] = "about 3"
    with pytest.raises(ValueError, match="line 2 is damaged"):
        parse(lines([["id", "nm", "value"], *rows]))


def test_our_own_results_read_back_whatever_their_ends(parse, tmp_path):
    spectra, baselines = parse(lines(X)), np.outer(10.0 ** -np.arange(20), 1 + T)
    baselines[:, 0] *= 50
    write(spectra, tmp_path / "out.csv", baselines)
    assert_reads(read(tmp_path / "out.csv"), baselines, np.arange(120))
