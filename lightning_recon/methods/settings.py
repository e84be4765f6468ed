"""Checking settings against a method's fields. Values may be text, as from `--set`."""

import numbers
import types
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from lightning_recon.errors import InputError
from lightning_recon.methods.base import Method

_TRUTH = {
    "true": True,
    "yes": True,
    "on": True,
    "1": True,
    "false": False,
    "no": False,
    "off": False,
    "0": False,
}
_WANTED = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def configure(name: str, kind: type[Method], settings: Mapping[str, Any]) -> Method:
    """Return the method `kind` with these settings, converted to its fields' types. `name` is for messages."""
    hints, known = get_type_hints(kind), [field.name for field in fields(kind)]
    values = {}
    for key, value in settings.items():
        if key not in known:
            remedy = f"choose from {', '.join(known)}" if known else "it takes none"
            raise InputError(f"{name} has no setting {key!r}; {remedy}")
        values[key] = _convert(key, value, hints[key])
    return kind(**values)


def _convert(key: str, value: Any, hint: Any) -> Any:
    """Return a setting's value as the type `hint`. For an optional one, `auto` stands for `None`."""
    word = str(value).strip().lower()
    if get_origin(hint) in (Union, types.UnionType):
        if value is None or word == "auto":
            return None
        hint = get_args(hint)[0]
    if get_origin(hint) is Literal:
        if value in get_args(hint):
            return value
        raise InputError(f"{key} is {value!r}; choose from {', '.join(get_args(hint))}")
    if hint is bool and word in _TRUTH:
        return _TRUTH[word]
    if hint is str and isinstance(value, str | Path):
        return str(value)
    if hint in (int, float) and isinstance(value, str | numbers.Real) and not isinstance(value, bool):
        try:
            if hint is float or float(value).is_integer():
                return hint(float(value))
        except ValueError:
            pass
    raise InputError(f"{key} is {value!r}; give {_WANTED[hint]}")
