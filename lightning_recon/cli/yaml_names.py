"""Letting flags and configs hold file names that are not UTF-8.

Python gives such a name's stray bytes as the surrogates U+DC80 to U+DCFF, which libyaml refuses, also when escaped as
in a run's config.yaml. They pass through it as private-use characters.
"""

import re
from functools import cache
from typing import Any

import yaml
from jsonargparse import get_loader, set_loader

_STAND_INS = {0xDC00 + byte: 0x10FE00 + byte for byte in range(0x80, 0x100)}
_SURROGATES = {stand_in: surrogate for surrogate, stand_in in _STAND_INS.items()}
_ESCAPED = re.compile(r"\\uDC([89A-F][0-9A-F])")


@cache
def allow_any_file_name() -> None:
    """Wrap the parser's YAML loader, once."""
    load = get_loader("yaml")

    def load_with_stand_ins(text: str) -> Any:
        plain = _ESCAPED.sub(lambda found: chr(0xDC00 + int(found[1], 16)), text).translate(_STAND_INS)
        return load(text) if plain == text else _restored(load(plain))

    set_loader("yaml", load_with_stand_ins, exceptions=(yaml.YAMLError,))


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        return {_restored(key): _restored(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_restored(item) for item in value]
    return value.translate(_SURROGATES) if isinstance(value, str) else value
