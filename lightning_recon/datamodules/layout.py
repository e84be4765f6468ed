"""Which folders of a data set are its train, val and test parts."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from lightning_recon.io.extensions import extension

_PART = r"(train|val|test|challenge)(?:ing|idation)?"
_ARCHIVE_ENDING = r"(?:_v\d|_full|_batch_?\d+)*"
_FASTMRI_PART = re.compile(rf"(?:.*_)?(?:single|multi)coil_{_PART}{_ARCHIVE_ENDING}", re.IGNORECASE)
_OTHER_PART = re.compile(rf"(?:.*_)?{_PART}(?:_v\d)?", re.IGNORECASE)
Folder = tuple[str, ...]


class Layout:
    """The parts that the folders under `root` stand for, given all its `files`.

    fastMRI's folder names count at any depth. Others that end in train, val or test count at the top, and further
    down only where a train folder has another part beside it, because a patient's `stress_test` is no part.
    """

    def __init__(self, root: Path, files: Iterable[Path]) -> None:
        self.root = root
        parts_inside: dict[Folder, set[str]] = defaultdict(set)
        for folder in {file.parent for file in files}:
            names = folder.relative_to(root).parts
            for depth, name in enumerate(names):
                if part := _part_named(name):
                    parts_inside[names[:depth]].add(part)
        # The folders that hold a train folder and at least one other part.
        self._split_folders = {
            one for one, parts in parts_inside.items() if "train" in parts and len(parts) > 1
        }

    def place(self, path: Path) -> tuple[str | None, list[str]]:
        """Return the part that a file or folder lies in, and its path's components below that, without extension."""
        names = list(path.relative_to(self.root).parts) or [path.resolve().name]
        is_file = path.is_file()
        if is_file:
            names[-1] = names[-1][: len(names[-1]) - len(extension(path))]
        part, first = None, 0
        for depth, name in enumerate(names[:-1] if is_file else names):
            in_split_folder = tuple(names[:depth]) in self._split_folders
            # A series that lies directly in `test` may be a patient of that name, unless `train` is beside it.
            at_top = depth == 0 and len(names) > 1
            if (named := _part_named(name)) and (at_top or in_split_folder or _FASTMRI_PART.fullmatch(name)):
                # In `val/multicoil_train` the user's own folder overrules the archive's.
                part, first = named if part is None or in_split_folder else part, depth + 1
        return part, names[first:] or names[-1:]


def _part_named(folder: str) -> str | None:
    match = _FASTMRI_PART.fullmatch(folder) or _OTHER_PART.fullmatch(folder)
    return match[1].lower().replace("challenge", "test") if match else None
