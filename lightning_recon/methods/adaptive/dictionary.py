"""A synthesis dictionary that is learned from the scan: section V-B of the review."""

from dataclasses import dataclass

from lightning_recon.errors import InputError
from lightning_recon.methods.adaptive.patchwise import Patchwise
from lightning_recon.methods.problem import Problem
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.dictionary import Dictionary
from lightning_recon.priors.patches import PatchModel, cosines

_MOST_ATOMS = 1024


@dataclass(frozen=True)
class DictionaryMethod(Patchwise):
    """SOUP-DIL: a dictionary of patches, learned from the scan itself. Needs no training.

    Attributes:
        atoms: by default four for each pixel of a patch.
    """

    atoms: int | None = None

    def _model(self, problem: Problem, library: Library) -> tuple[PatchModel, int]:
        count = self.atoms or 4 * self.side**2
        if count > _MOST_ATOMS:
            raise InputError(f"atoms is {count}; give at most {_MOST_ATOMS}")
        return Dictionary(cosines(self.side, int(count**0.5) + 1)[1 : count + 1]), self.side
