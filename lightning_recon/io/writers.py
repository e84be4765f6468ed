"""Writing images, results and scans. The extension picks the format, whose library is imported then."""

from collections.abc import Iterable
from dataclasses import asdict
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.atomic import atomic, require_writable
from lightning_recon.io.extensions import HDF5, NIFTI, PNG, TIFF, extension
from lightning_recon.io.output import Output
from lightning_recon.io.stored import scan_file
from lightning_recon.io.uncertainty_file import with_uncertainty_file
from lightning_recon.physics.scan import Reconstruction, Scan
from lightning_recon.physics.stream import ScanStream

_WRITERS = {
    (".npy",): "containers.npy.write_npy",
    (".npz",): "containers.npy.write_npz",
    NIFTI: "images.nifti.write_nifti",
    HDF5: "stored.result_file.write_result",
    TIFF: "containers.tiff.write_tiff",
    (".dcm", ""): "images.dicom.writer.write_dicom",
    (".cfl",): "containers.cfl.write_bart",
    PNG: "images.png.write_preview",
}
IMAGE_FORMATS = tuple(kind for kinds in _WRITERS for kind in kinds)


def require_format(path: Path, formats: tuple[str, ...] = IMAGE_FORMATS) -> None:
    """Refuse a name whose extension is not one of `formats`."""
    if extension(path) not in formats:
        raise InputError(
            f"cannot tell what to write to {path}; end the name in {', '.join(filter(None, formats))}"
        )


def require_output(
    path: Path, overwrite: bool, inputs: Iterable[Path] = (), formats: tuple[str, ...] = IMAGE_FORMATS
) -> None:
    """Refuse an output before the work starts, rather than after it."""
    require_format(path, formats)
    series = path.is_dir() and extension(path) in (".dcm", "")
    if series and not import_module(f"{__package__}.images.dicom.writer").is_our_series(path):
        raise InputError(f"{path} is a folder with other files in it; name a new one")
    empty = series and not any(path.iterdir())
    inputs = list(inputs)
    require_writable(path, overwrite or empty, inputs, folder=series)
    if extension(path) == ".cfl":
        require_writable(path.with_suffix(".hdr"), overwrite, inputs)


def require_uncertainty_output(path: Path, image: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """As `require_output`, for the uncertainty of the image that goes to `image`."""
    ours, theirs = path.resolve(), image.resolve()
    if ours.is_relative_to(theirs) or theirs.is_relative_to(ours):
        raise InputError(f"the uncertainty {path} and the image {image} would overlap; choose another name")
    require_output(path, overwrite, inputs)


def save(
    value: Reconstruction | Scan,
    path: str | Path,
    *,
    overwrite: bool = False,
    uncertainty: str | Path | None = None,
) -> None:
    """Write a reconstruction in any image format, or a scan as .h5.

    `uncertainty` names a second file, for the half-widths of a reconstruction's intervals.
    """
    path, uncertainty = Path(path), None if uncertainty is None else Path(uncertainty)
    half_widths: Iterable[np.ndarray] = ()
    if uncertainty is not None:
        if isinstance(value, Scan) or value.uncertainty is None:
            raise InputError(
                "there is no uncertainty to save; make it with reconstruct(scan, uncertainty=True)"
            )
        require_uncertainty_output(uncertainty, path, overwrite)
        half_widths = value.uncertainty.reshape(-1, *value.uncertainty.shape[-2:]).numpy(force=True)
    require_output(path, overwrite, formats=HDF5 if isinstance(value, Scan) else IMAGE_FORMATS)
    if isinstance(value, Scan):
        write_scan(path, ScanStream.of(value))
        return
    images, frame = value.image.numpy(force=True), value.frame
    slices = images.reshape(-1, *images.shape[-2:])
    pages = zip(
        slices, [None] * len(slices) if value.completed is None else value.completed.slices(), strict=True
    )
    record = {
        "method": value.method,
        "settings": value.settings,
        "history": value.history,
        "notes": value.notes,
        "fit": None if value.fit is None else asdict(value.fit),
    }
    modality = value.modality or ("mri" if np.iscomplexobj(images) else "ct")
    hounsfield = frame.water is not None
    output = Output(
        images.shape,
        pages,
        frame.affine,
        hounsfield,
        modality,
        lambda: record,
        frame.bart_dimensions,
        half_widths,
    )
    write_images(path, output, uncertainty)


def write_scan(path: Path, scans: ScanStream) -> None:
    """Write a scan file, whole or not at all."""
    with atomic(path) as draft:
        scan_file.write_scan(draft, scans)


def write_images(path: Path, output: Output, uncertainty: Path | None = None) -> None:
    """Write images in the format that the extension names, whole or not at all.

    `uncertainty` names a second file, for the half-widths of their intervals.
    """
    require_format(path)
    if uncertainty is not None:
        output = with_uncertainty_file(output, path.absolute().parent, partial(write_images, uncertainty))
    writer = next(writer for kinds, writer in _WRITERS.items() if extension(path) in kinds)
    module, name = writer.rsplit(".", 1)
    write = getattr(import_module(f"{__package__}.{module}"), name)
    if module == "containers.cfl":  # Two files, which it moves into place itself.
        write(path, output)
    else:
        with atomic(path) as draft:
            write(draft, output)
