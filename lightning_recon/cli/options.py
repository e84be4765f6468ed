"""Arguments that several commands take."""

import argparse
import re
from pathlib import Path


def add_output(parser: argparse.ArgumentParser, help: str, default: str | None = None) -> None:
    parser.add_argument("-o", "--output", type=Path, required=default is None, default=default, help=help)
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def add_key(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--key", metavar="NAME", help="which array to read from a file that holds several")


def add_series(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--series", metavar="NUMBER", help="which series of a DICOM folder; `info` lists them"
    )


def add_network(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--network", metavar="MODULE.CLASS", help="your own network, if --weights were trained with one"
    )


def distances(text: str) -> tuple[float, float]:
    try:
        source, detector = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not SOURCE,DETECTOR, such as 1000,500") from None
    return source, detector


def size(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"([1-9]\d*)(?:[xX]([1-9]\d*))?", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not N or HxW, such as 512 or 200x300")
    return int(match[1]), int(match[2] or match[1])


def column(text: str) -> float | str:
    return text if text == "auto" else float(text)


def setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    return key.strip(), value.strip()


def seed(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**32):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2^32 - 1")
    return int(text)
