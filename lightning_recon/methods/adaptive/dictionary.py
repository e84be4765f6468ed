"""A synthesis dictionary that is learned from the scan: section V-B of the review."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.methods.adaptive.patchwise import Patchwise
from lightning_recon.methods.problem import Problem
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.convolutional import ConvolutionalSparsity
from lightning_recon.priors.dictionary import Dictionary
from lightning_recon.priors.patches import PatchSparsity, cosines
from lightning_recon.solvers.least_squares import Prox

_MOST_ATOMS = 1024


@dataclass(frozen=True)
class DictionaryMethod(Patchwise):
    """SOUP-DIL: a dictionary of patches, learned from the scan itself. Needs no training.

    Attributes:
        atoms: by default four for each pixel of a patch, or about one for the convolutional model.
        model: `convolutional` makes the image a sum of the atoms convolved with sparse maps (section V-B5).
    """

    atoms: int | None = None
    model: Literal["patches", "convolutional"] = "patches"

    def _first_atoms(self) -> Tensor:
        """Return `(atoms, side²)` cosines, without the constant one."""
        count = self.atoms or (4 * self.side**2 if self.model == "patches" else self.side**2 - 1)
        if count > _MOST_ATOMS:
            raise InputError(f"atoms is {count}; give at most {_MOST_ATOMS}")
        return cosines(self.side, int(count**0.5) + 1)[1 : count + 1]

    def _prior(self, problem: Problem, library: Library, weight: float) -> tuple[Prox, int]:
        atoms, side, unit = self._first_atoms(), self.side, problem.brightness
        if self.model == "patches":
            return PatchSparsity(Dictionary(atoms), side, weight, unit), side
        return ConvolutionalSparsity(atoms.view(-1, side, side), weight, unit), side
