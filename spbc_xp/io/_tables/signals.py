"""Which of a table's named columns are spectra, and which are a spectrometer's working.

A name alone is weak evidence: "dark", "raw" and "reference" also name samples. So columns are
passed over only where several names of that vocabulary occur together, or the values agree.
"""

from __future__ import annotations

import functools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.messages import Message, reading_option, warn
from .._choice import listing, words_of

#: A name has the first role whose word it holds, so "Dark Subtracted" is no dark signal.
_WORDS = {
    "error": r"std|stdev|stddev|sd|error|uncertainty",
    "absorbance": r"abs|absorbance|absorption|od|kubelka|munk",
    "ratio": r"transmittance|transmission|reflectance|reflect|reflection|%tr?|%r",
    "processed": r"processed|corrected|calibrated",
    "subtracted": r"subtracted|subtract|sub|minus|net",
    "dark": r"dark",
    "reference": r"reference|ref|lamp|blank",
    "background": r"background|bkg|bkgd|bg|baseline",
    "raw": r"raw|sample|scope|target|uncorrected|unprocessed",
    "plain": r"intensity|intensities|counts?|cts|signal|spectrum|data|values?|current|rad|radiance",
}
_ROLE_OF = re.compile("|".join(f"(?P<{role}>{words})" for role, words in _WORDS.items()))
_FILLERS = frozenset({"for", "of", "white", "ccd", "raman", "au", "%"})
_HELPERS = frozenset({"dark", "reference", "background", "error"})
_BEST_FIRST = ("absorbance", "ratio", "processed", "subtracted", "plain", "raw")
#: A Raman spectrometer's software may fill in absorbance too, from a reference that it never took.
_BEST_FIRST_FOR_RAMAN = ("processed", "subtracted", "plain", "raw", "absorbance", "ratio")


class Signal(NamedTuple):
    role: str | None
    subject: str  # the words that are left, such as "leaf" of "leaf_dark_2"
    is_emphatic: bool = False  # as "dark signal" is, beside "dark"


def signal_of(name: str) -> Signal:
    """Numbers say nothing here, so thousands of numbered samples are judged once."""
    return _signal_of(re.sub(r"\d+", "0", unicodedata.normalize("NFKC", name)))


@functools.lru_cache(maxsize=256)
def _signal_of(name: str) -> Signal:
    def without_units(bracket: re.Match[str]) -> str:
        return " " + " ".join(filter(_ROLE_OF.fullmatch, words_of(bracket[0]))) + " "

    text = " ".join(words_of(re.sub(r"\([^()]*\)|\[[^\[\]]*\]", without_units, name)))
    words = re.sub(r"% (tr?|r)\b", r"%\1", text).split()
    found = {word: match.lastgroup for word in words if (match := _ROLE_OF.fullmatch(word))}
    role = next((role for role in _WORDS if role in found.values()), None)
    others = [w for w in words if w not in found and w not in _FILLERS and not w.isdigit()]
    return Signal(role, " ".join(others), "plain" in found.values() and "spectrum" not in found)


def spectra_among(
    names: dict[int, str], values_of: Callable[[int], np.ndarray], is_raman: bool
) -> list[int]:
    """The keys of `names` to keep."""
    signals = {j: signal_of(name) for j, name in names.items()}
    samples = [j for j, name in names.items() if re.fullmatch(r"(?i)sample[\W_]*\d+", name)]
    if len(samples) > 1:  # these are IDs
        signals |= dict.fromkeys(samples, Signal(None, ""))
    kept = set(names)
    for subject, roles in _measurements(signals).items():
        ranked = [
            roles[r] for r in (_BEST_FIRST_FOR_RAMAN if is_raman else _BEST_FIRST) if r in roles
        ]
        best = next((c for c in ranked if any(_span(values_of(j)) for j in c)), ranked[0])
        if not subject and len(roles) > 2 and _HELPERS & roles.keys():
            return best  # an instrument's table, whose other columns are more of its working
        kept -= {j for columns in roles.values() for j in columns} - set(best)
    helpers = {
        j: s for j, s in signals.items() if j in kept and s.role in _HELPERS and not s.subject
    }
    if not helpers or not (others := sorted(kept - helpers.keys())):
        return sorted(kept)
    are_several = len({signal.role for signal in helpers.values()}) > 1
    doubtful = [
        j
        for j, signal in helpers.items()
        if not (are_several or signal.is_emphatic or signal.role == "error")
        and not _is_floor(values_of(j), [values_of(other) for other in others[:20]])
    ]
    if doubtful:
        warn(
            Message(
                f"{listing(repr(names[j]) for j in doubtful)} was read as a spectrum: "
                "if it is none, name the spectra with ",
                reading_option("signal"),
            )
        )
    return sorted(others + doubtful)


def _measurements(signals: dict[int, Signal]) -> dict[str, dict[str, list[int]]]:
    """By subject and role, the columns that are several stages of one measurement.

    Raw milk and processed milk are two samples, unless a dark signal or a second subject with the
    same stages shows otherwise.
    """
    subjects: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for j, (role, subject, _) in signals.items():
        if role:
            subjects[subject][role].append(j)
    stages = [set(roles) for roles in subjects.values() if len(roles) > 1]
    return {
        subject: dict(roles)
        for subject, roles in subjects.items()
        if len(roles) > 1 and roles.keys() - _HELPERS
        if not subject or roles.keys() & _HELPERS or stages.count(set(roles)) > 1
    }


def _span(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.ptp(finite)) if finite.size else 0.0


def _is_floor(values: np.ndarray, others: list[np.ndarray]) -> bool:
    """A detector's dark level lies under every spectrum, and has no bands."""
    return all((values <= o).mean() > 0.9 and _span(values) < _span(o) / 10 for o in others)
