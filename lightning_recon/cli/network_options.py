"""Reading Lightning's `class_path` and `init_args` form of `model.network` as `network` and `network_args`.

LightningCLI would build the network itself. The modules need its name and plain arguments instead, to record
them in the weights file.
"""

import re
from typing import Any

import yaml

from lightning_recon.errors import InputError

_FLAG = re.compile(
    r"--model\.(?:init_args\.)?network(?:\.(?:init_args\.|dict_kwargs\.)?([^=]+))?(?:=(.*))?", re.S
)


def split_network(config: dict[str, Any]) -> bool:
    """Rewrite a parsed config's `network` mapping in place. Returns whether there was one."""
    model = config.get("model")
    settings = model.get("init_args", model) if isinstance(model, dict) else None
    if not isinstance(settings, dict) or not isinstance(settings.get("network"), dict):
        return False
    settings.update(_plain_keys(settings.pop("network")))
    return True


def with_plain_network_flags(arguments: list[str]) -> list[str]:
    """Rewrite `--model.network.KEY=VALUE`, and a `--model.network` whose value is a mapping."""
    words, remaining = [], iter(arguments)
    for word in remaining:
        if not (match := _FLAG.fullmatch(word)):
            words.append(word)
            continue
        key, value = match[1], next(remaining, "") if match[2] is None else match[2]
        if key in (None, "class_path") and not value.lstrip().startswith("{"):
            words.append(f"--model.network={value}")
        elif key is None:
            for name, plain in _plain_keys(_mapping(value)).items():
                text = yaml.safe_dump(plain, default_flow_style=True) if name == "network_args" else plain
                words.append(f"--model.{name}={text}")
        else:
            words.append(f"--model.network_args{'' if key == 'init_args' else '.' + key}={value}")
    return words


def _mapping(text: str) -> dict[str, Any]:
    try:
        return dict(yaml.safe_load(text))
    except yaml.YAMLError as error:
        raise InputError(f"--model.network is not valid YAML ({error}); mend that place") from error


def _plain_keys(network: dict[str, Any]) -> dict[str, Any]:
    parts = [network.get(key) or {} for key in ("init_args", "dict_kwargs")]
    unknown = network.keys() - {"class_path", "init_args", "dict_kwargs"}
    if unknown or not all(isinstance(part, dict) for part in parts):
        raise InputError(
            f"cannot read the network {network}; give its class_path, and a mapping as init_args"
        )
    plain = {"network": network.get("class_path"), "network_args": parts[0] | parts[1]}
    return {key: value for key, value in plain.items() if value}
