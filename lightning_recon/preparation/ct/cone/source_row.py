"""Step: check the row that a geometry file says the source faces. Makers count rows from either end."""

from lightning_recon.physics.ct.coarse_cone import CoarseCone
from lightning_recon.physics.ct.cone_scan import ConeScan
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

_LEAST_OFFSET = 0.01
"""Within this share of the detector's height from its middle, a coarse fit cannot tell a row from its mirror image."""
_CLEARLY_BETTER = 0.85
"""The mirrored row is taken if its misfit is below this share of the stated row's."""


def checked_source_row(scan: ConeScan, hints: Hints, notes: Notes) -> float:
    """Return the scan's `center_row`, or its mirror image in the detector's middle if that fits clearly better."""
    g = scan.operator.geometry
    stated, mirrored = g.center_row, g.rows - 1 - g.center_row
    if stated == mirrored:
        return stated
    if not hints.skips("source-row") and abs(mirrored - stated) / 2 > _LEAST_OFFSET * g.rows:
        coarse = CoarseCone.of(scan)
        if coarse.facing((mirrored - stated) / coarse.step).misfit < _CLEARLY_BETTER * coarse.misfit:
            notes.add(
                f"The source faces row {mirrored:.1f}, which fits the measurements clearly better than row "
                f"{stated:.1f}, the geometry file's as it is usually counted; --skip source-row turns that off."
            )
            return mirrored
    notes.add(f"The source faces row {stated:.1f} from the top, as the geometry file says.")
    return stated
