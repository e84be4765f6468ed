"""Compressed DICOM opens without any of pydicom's own JPEG plugins."""

from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from lightning_recon.io.images.opening import open_images
from tests.objects import write_dicom

RAMPS = np.arange(2 * 16 * 24).reshape(2, 16, 24) * 5


def write_encoded(path, syntax, frames=None, **tags):
    write_dicom(path, RAMPS, 0, "one", intercept=0, **tags)
    image = pydicom.dcmread(path)
    image.file_meta.TransferSyntaxUID = syntax
    if frames:
        image.PixelData = encapsulate(frames)
        image["PixelData"].is_undefined_length = True
    image.save_as(path)
    return path


def test_deflated(tmp_path):
    stack = open_images(write_encoded(tmp_path / "a.dcm", uid.DeflatedExplicitVRLittleEndian))
    assert np.array_equal(stack.read(), RAMPS)
    assert np.array_equal(stack[1], RAMPS[1])


@pytest.mark.parametrize("bits", [12, 16])
@pytest.mark.parametrize("signed", [0, 1])
def test_lossless_jpeg_keeps_the_sign(tmp_path, bits, signed):
    values = RAMPS - 2000 * signed
    frames = [
        imagecodecs.jpeg8_encode(frame, lossless=True, bitspersample=bits)
        for frame in (values % 2**bits).astype(np.uint16)
    ]
    tags = {"BitsStored": bits, "HighBit": bits - 1, "PixelRepresentation": signed}
    path = write_encoded(tmp_path / "a.dcm", uid.JPEGLosslessSV1, frames, **tags)
    assert np.array_equal(open_images(path).read(), values)


def test_jpeg_ls(tmp_path):
    frames = [imagecodecs.jpegls_encode(frame) for frame in (RAMPS - 2000).astype(np.uint16)]
    path = write_encoded(tmp_path / "a.dcm", uid.JPEGLSLossless, frames)
    assert np.array_equal(open_images(path).read(), RAMPS - 2000)


@pytest.mark.parametrize(("bits", "syntax"), [(8, uid.JPEGBaseline8Bit), (12, uid.JPEGExtended12Bit)])
def test_lossy_jpeg_opens_whole_or_not_at_all(refused, bits, syntax):
    values = (RAMPS >> (12 - bits)).astype(np.uint8 if bits == 8 else np.uint16)
    frames = [imagecodecs.jpeg8_encode(frame, level=100, bitspersample=bits) for frame in values]
    tags = {"BitsAllocated": 8 * values.itemsize, "BitsStored": bits, "PixelRepresentation": 0}
    assert np.allclose(
        open_images(write_encoded(Path("a.dcm"), syntax, frames, **tags)).read(), values, atol=2
    )
    write_encoded(Path("a.dcm"), syntax, [frame[:-20] for frame in frames], **tags)
    assert "check that it is complete" in refused("convert", "a.dcm", "-o", "a.npy")
