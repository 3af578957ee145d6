"""Which of a table's named columns are spectra, and which are a spectrometer's working.

A name alone is weak evidence: "dark", "raw" and "reference" also name samples. So columns are
passed over only where several names of that vocabulary occur together, or the values agree.
"""

from __future__ import annotations

import functools
import re
import unicodedata

import numpy as np

from ..._base.messages import listing, text_of, warn
from .._choice import refusal, words_of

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
_FILLERS = frozenset({"for", "of", "white", "ccd", "raman", "au", "%", "0"})
_HELPERS = frozenset({"dark", "reference", "background", "error"})
_BEST_FIRST = ("absorbance", "ratio", "processed", "subtracted", "plain", "raw")
#: A Raman spectrometer's software may fill in absorbance too, from a reference that it never took.
_BEST_FIRST_FOR_RAMAN = (*_BEST_FIRST[2:], *_BEST_FIRST[:2])


@functools.lru_cache(maxsize=256)
def role_of(name: str) -> tuple[str, str]:
    """And its subject: the words that are left, such as "leaf" of "leaf_dark (counts)"."""
    name = re.sub(r"\d+", "0", unicodedata.normalize("NFKC", name))
    words = re.sub(r"% (tr?|r)\b", r"%\1", " ".join(words_of(name))).split()
    found = {word: match.lastgroup for word in words if (match := _ROLE_OF.fullmatch(word))}
    outside = words_of(re.sub(r"\([^()]*\)|\[[^\[\]]*\]|% ?[tTrR]{1,2}\b", " ", name))
    subject = " ".join(word for word in outside if word not in found and word not in _FILLERS)
    return next((role for role in _WORDS if role in found.values()), ""), subject


def spectra_among(names: dict[int, str], lines: np.ndarray, is_raman: bool) -> list[int]:
    """The keys of `names` to keep."""
    ids = [j for j, name in names.items() if re.fullmatch(r"(?i)sample[\W_]*\d+", name)]
    subjects: dict[str, dict[str, list[int]]] = {}
    for j in sorted(names.keys() - set(ids * (len(ids) > 1))):
        role, subject = role_of(re.sub(r"\d+", "0", names[j]))  # numbered ones are judged once
        if role:
            subjects.setdefault(subject, {}).setdefault(role, []).append(j)
    kept, stages = set(names), [set(roles) for roles in subjects.values()]
    for subject, roles in subjects.items():
        order = _BEST_FIRST_FOR_RAMAN if is_raman else _BEST_FIRST
        ranked, helpers = [roles[r] for r in order if r in roles], _HELPERS & roles.keys()
        # Raw milk and processed milk are two samples, unless a second subject has those stages.
        if len(roles) > 1 and ranked and (not subject or helpers or stages.count(set(roles)) > 1):
            best = next((js for js in ranked if (_span(lines[js]) > 0).any()), ranked[0])
            if not subject and len(roles) > 2 and helpers:
                return best  # an instrument's table, whose other columns are more of its working
            kept -= {j for js in roles.values() for j in js} - set(best)
    bare = {j: role for role in _HELPERS for j in subjects.get("", {}).get(role, ()) if j in kept}
    if not bare or not (others := sorted(kept - bare.keys())):
        return sorted(kept)
    doubtful = [j for j, role in bare.items() if {*bare.values()} == {role} != {"error"}]
    doubtful = [j for j in doubtful if not _is_working(names[j], lines[j], lines[others[:20]])]
    if doubtful:
        which = listing(repr(names[j]) for j in sorted(doubtful))
        warn(text_of(refusal(f"{which} was read as a spectrum, but may be none", "signal")))
    return sorted(others + doubtful)


def _span(lines: np.ndarray) -> np.ndarray:
    return np.asarray(np.fmax.reduce(lines, axis=-1) - np.fmin.reduce(lines, axis=-1))


def _is_working(name: str, line: np.ndarray, others: np.ndarray) -> bool:
    """It says so, as "dark signal" does, or lies under every spectrum and has no bands."""
    says_so = any(re.fullmatch(_WORDS["plain"], w) for w in words_of(name) if w != "spectrum")
    is_floor = ((line <= others).mean(axis=1) > 0.9) & (_span(line) < _span(others) / 10)
    return says_so or bool(is_floor.all())
