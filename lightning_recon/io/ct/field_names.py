"""Telling the flat and dark fields in a folder from its projections, by the names that scanners give them."""

import operator
import re
from collections import Counter
from functools import reduce
from pathlib import Path
from typing import Literal

Role = Literal["projection", "flat", "dark"]

_WORD = re.compile(r"(?<![A-Za-z])[Ii]0(?!\d)|[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_ENDINGS = (
    r"(?:fields?|current|images?|imgs?|frames?|beam|ref|before|after|pre|post|start|end|avg|mean|[abs])*"
)
_OTHER_FLATS = r"(?:open|empty) ?beams?|bright ?fields?|ob|ff|refs?|io|i0"
_NAMES: dict[Role, re.Pattern[str]] = {
    "dark": re.compile(rf"\b(?:\w*dark{_ENDINGS}|df|dc|di)\b"),
    "flat": re.compile(rf"\b(?:\w*(?:flat|white){_ENDINGS}|{_OTHER_FLATS})\b"),
}
"""Whole words only, so that "job" and "flatfish" are none. Dark comes first, for names such as "dark_ref"."""
_AFTER_THE_SCAN = re.compile(r"(?:\b|flats?|field|white)(?:after|post|end|final)(?:\b|flat|white)")


def sort_by_role(folder: Path, files: list[Path]) -> dict[Role, list[Path]]:
    """Return the projections, flat fields and dark fields among files below `folder`, each in the given order."""
    names = [tuple(map(_words, file.relative_to(folder).with_suffix("").parts)) for file in files]
    roles: dict[Role, list[Path]] = {"projection": [], "flat": [], "dark": []}
    if not files:
        return roles
    # A word in every name, as in "white_oak_001" and "white_oak_flat_001", is the sample's.
    shared = reduce(operator.and_, (Counter(word for part in name for word in part) for name in set(names)))
    role_of = {name: _role(name, shared.copy()) for name in set(names)}
    if "projection" not in role_of.values():
        role_of[Counter(names).most_common(1)[0][0]] = "projection"
    for file, name in zip(files, names, strict=True):
        roles[role_of[name]].append(file)
    return roles


def is_after_the_scan(folder: Path, file: Path) -> bool:
    """Return whether a field's name says that it was taken after the projections."""
    return bool(_AFTER_THE_SCAN.search(" ".join(_words(file.relative_to(folder).as_posix()))))


def _words(text: str) -> tuple[str, ...]:
    return tuple(word.lower() for word in _WORD.findall(text))


def _role(name: tuple[tuple[str, ...], ...], shared: Counter[str]) -> Role:
    """Return the role that the words of a path give, without the shared ones. The innermost part decides."""
    role: Role = "projection"
    for part in name:
        own = []
        for word in part:
            shared[word] -= 1
            if shared[word] < 0:
                own.append(word)
        role = next((found for found, pattern in _NAMES.items() if pattern.search(" ".join(own))), role)
    return role
