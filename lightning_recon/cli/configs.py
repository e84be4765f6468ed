"""Finding and decoding the files that `--config` names."""

from pathlib import Path

import yaml

from lightning_recon.cli.network_options import split_network
from lightning_recon.errors import InputError
from lightning_recon.io.text import read_text

_PACKAGE = Path(__file__).parents[1]
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
"""The folder of the shipped configs. A wheel holds it inside the package, and a checkout beside it."""


def with_decoded_configs(arguments: list[str]) -> list[str]:
    """Return the arguments with each `--config` file replaced by its YAML, which Lightning takes too.

    That lets a file be UTF-16 or start with a byte-order mark.
    """
    words = [
        part
        for word in arguments
        for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    for place in (n + 1 for n, word in enumerate(words[:-1]) if word in ("-c", "--config")):
        path = _find(words[place], "train" if words[0] in ("fit", "validate") else "predict")
        text = read_text(path, "a config")
        try:
            parsed = yaml.safe_load(text)
        except yaml.YAMLError as error:
            raise InputError(f"{path} is not valid YAML ({error}); mend that place") from error
        if not isinstance(parsed, dict):
            raise InputError(f"{path} holds no settings; start from a file in {SHIPPED}")
        words[place] = (yaml.safe_dump(parsed) if split_network(parsed) else text) + "\n"
    return words


def _find(name: str, folder: str) -> Path:
    """The user's file, or else the shipped one: `dncnn`, `train/dncnn` or `configs/train/dncnn.yaml`."""
    if Path(name).is_file():
        return Path(name)
    shipped = {f"{path.parent.name}/{path.stem}": path for path in sorted(SHIPPED.glob("*/*.yaml"))}
    short = Path(name).as_posix().removeprefix("configs/").removesuffix(".yaml")
    # A bare file name is a mistyped file of the user's, which a shipped one must not stand in for.
    found = [path for key, path in shipped.items() if short == key or name == path.stem]
    if not found:
        raise InputError(f"the config {name} does not exist; give a file, or one of {', '.join(shipped)}")
    return min(found, key=lambda path: path.parent.name != folder)
