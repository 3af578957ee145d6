import numpy as np
import pandas as pd
import pytest

import spbc_xp as sx
from tests.references import peaks

X, A = peaks()


@pytest.mark.parametrize(
    ("method", "args", "options", "message"),
    [
        (sx.eilers, [X + 1j], {}, "X is complex: pass its real part"),
        (sx.eilers, [X.astype(str)], {}, "X holds text"),
        (sx.eilers, [pd.DataFrame(X).assign(id="a")], {}, "X holds text.*'a'"),
        (sx.eilers, [[[1, 2, 3], [1, 2]]], {}, "X has rows of different lengths"),
        (sx.eilers, [X[:, :2]], {}, "2 channel.*at least 3"),
        (sx.eilers, [X[:0]], {}, "X is empty"),
        (sx.eilers, [3.0], {}, "X is a single value"),
        (sx.eilers, [X], {"axis": 2}, "axis is 2"),
        (sx.eilers, [X], {"lam": -1}, "lam must be finite and not negative"),
        (sx.eilers, [X], {"lam": [1, np.nan]}, "lam must be finite"),
        (sx.eilers, [X], {"lam": np.array([np.inf])}, "lam must be finite"),
        (sx.eilers, [X], {"lam": []}, "lam is empty"),
        (sx.eilers, [X], {"lam": "big"}, "lam holds text"),
        (sx.eilers, [X], {"diff_order": 3}, "diff_order must be 1 or 2"),
        (sx.eilers, [X], {"engine": "gpu"}, "engine must be one of"),
        (sx.eilers, [X], {"workers": 0}, "workers must be an integer"),
        (sx.eilers, [X], {"nan_policy": "skip"}, "nan_policy must be one of"),
        (sx.eilers, [X], {"exclude": [1, 5]}, "exclude must be booleans"),
        (sx.eilers, [X], {"exclude": [True] * 6}, r"exclude has shape \(6,\)"),
        (sx.eilers, [X], {"exclude": [True] * 90}, "exclude less"),
        (sx.eilers, [X], {"weights": -np.ones(90)}, r"weights\[0\] is -1"),
        (sx.asls, [X], {"lam": 0}, "lam must be finite and above 0"),
        (sx.asls, [X], {"p": 1}, "p must be .* below 1"),
        (sx.asls, [X], {"max_iter": 2.5}, "max_iter must be an integer"),
        (sx.psalsa, [X], {"k": 0}, "k must be"),
        (sx.arpls, [X], {"gradient": True}, "gradient must be one of"),
        (sx.spbcn, [X, A[:4]], {}, r"analytes has shape \(4,\), but X has 6 spectra"),
        (sx.spbcn, [X.T, A], {}, "X looks transposed"),
        (sx.spbcn, [X, [A, A]], {}, "analytes look transposed"),
        (sx.spbcn, [X, None], {}, "analytes is None"),
        (sx.spbcn, [X, [1, 2, np.nan, 4, 5, 6]], {}, "analytes .* row 2"),
        (sx.spbcn, [X, ["a", "b", None, "a", "b", "a"]], {}, "analytes .* row 2"),
        (sx.spbcn, [X, list("abcdef")], {}, "leave sample IDs out"),
        (sx.spbcn, [X, [1.5, 1.5, 2, 3, "<LOD", 4]], {}, "mixes numbers with text"),
        (sx.spbcn, [X, A], {"solver": "fast"}, "solver must be one of"),
        (sx.spbcn, [X, A], {"exclude": X > 2}, "one exclude for all"),
        (sx.spbci, [X, A], {"ridge": -1}, "ridge must be"),
        (sx.spbci, [X, A], {"shrink": np.inf}, "shrink must be"),
    ],
)
def test_the_error_names_the_argument(method, args, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        method(*args, **options)


def test_a_sweep_too_large_for_memory_is_refused_before_allocating():
    huge = np.broadcast_to(X[0], (10_000_000, 90))
    with pytest.raises(MemoryError, match=r"lam has 5000 values.*fewer lam"):
        sx.eilers(huge, lam=np.ones(5000))
