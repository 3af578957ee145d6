"""asPLS, the polynomials, SNIP, the rubber band and the opening, on a Raman map."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from n4m.transform import baseline as nirs4all
from threadpoolctl import threadpool_limits

import spbc_xp as sx

from .harness import DATA, agree, heading, peak_bytes, raced, ratio, report
from .reweighting import RAMAN, looped

#: The options, and the targets against pybaselines and nirs4all-methods.
CASES: list[tuple[str, dict[str, Any], float | None, float | None]] = [
    ("poly", {}, None, None),
    ("modpoly", {}, None, 8),
    ("imodpoly", {}, 20, None),
    ("snip", {"max_half_window": 40}, None, 3),
    ("rubberband", {}, 10, None),
    ("mor", {"half_window": 40}, 10, None),
    ("mor", {}, 10, None),
    ("aspls", {}, 10, None),
]
#: Its IModPoly is another variant.
FASTEST = {"modpoly": nirs4all.ModPoly(), "snip": nirs4all.SNIP(40)}


def run() -> None:
    threadpool_limits(1)
    file = DATA / RAMAN["cartilage map"]
    if not file.exists():
        print(f"\n{file.name} is not in $SPBC_XP_DATA, so the common methods were not timed")
        return
    holed = np.ascontiguousarray(sx.io.read(file).values)
    X = holed[np.isfinite(holed).all(axis=1)]
    heading(
        "Other methods on the Raman map of cartilage: {} x {} float64, one thread".format(*X.shape)
    )
    for name, options, usual, fastest in CASES:
        label = f"`{name}`" + "".join(f", {key} {value}" for key, value in options.items())
        method = partial(getattr(sx, name), workers=1, **options)
        jobs = [partial(method, X), partial(looped, name, X, **options)]
        if name in FASTEST:
            jobs += [
                partial(FASTEST[name].fit(X).transform, X),
                lambda run=method: run(X).corrected,
            ]
        (ours, fit), (theirs, expected), *rest = raced(*jobs)
        if name == "aspls":  # whose later passes magnify rounding
            agree(method(X, max_iter=5).baseline, looped(name, X, max_iter=5), 1e-6, X)
            agree(np.median(np.abs(fit.baseline - expected)), 0, 1e-3, X)
        else:
            agree(fit.baseline, expected, 1e-6, X)
        ratio(f"pybaselines / {label}", theirs, ours, least=usual)
        if rest:
            (peer, corrected), (subtracted, found) = rest
            agree(found, corrected, 1e-6, X)
            ratio("nirs4all-methods, with our `.corrected` taken", peer, subtracted, least=fastest)
    for rows in (holed, np.tile(holed, (8, 1))):
        beyond = max(
            peak_bytes(partial(getattr(sx, name), rows, nan_policy="omit", workers=1, **options))
            for name, options, *_ in CASES
            if name != "aspls"
        )
        label = f"Memory beyond the output, {len(rows)} spectra"
        report(f"{label}: the most of all but `aspls`", (beyond - rows.nbytes) / 1e6, " MB")
        whole = np.nan_to_num(rows, nan=1e3)
        report(
            "The same for `aspls`",
            (peak_bytes(partial(sx.aspls, whole, workers=1)) - rows.nbytes) / 1e6,
            " MB",
        )
