"""Folders of Nikon, Phoenix and SkyScan scanners."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.io.ct.numbering import first_missing
from lightning_recon.io.measurements import read_acquisition
from tests.cone_scans import Rig
from tests.objects import error

RIG = Rig(rows=24, bins=32, source=20, detector=30, pixel=0.5, offset=1.2, lift=3)
DEGREES = np.arange(36) * 10.0
COUNTS = RIG.counts(-DEGREES)
NIKON = """[XTekCT]
Name=part
SrcToObject=20
SrcToDetector=50
DetectorPixelsX=32
DetectorPixelsY=24
DetectorPixelSizeX=0.5
DetectorPixelSizeY=0.5
DetectorOffsetY=1.5
WhiteLevel=50000.0
Projections=36
InitialAngle=0
AngularStep=10
Units=mm
"""
PHOENIX = """[Geometry]
FDD=50,000
FOD=20,000
VoxelSizeX=0,2
VoxelSizeY=0,2
cy=14,5
[CalibValue]
NumberImages=18
[CT]
NumberImages=36
RotationSector=360,0
[Image]
DimX=32
DimY=24
FreeRay=50000
"""
SKYSCAN = """[System]
Scanner=SkyScan1272
[Acquisition]
Filename Prefix=part_
Number Of Files=   36
Number Of Rows=   24
Number Of Columns=   32
Optical Axis (line)= 8.5
Object to Source (mm)=20.0
Camera to Source (mm)=50.0
Image Pixel Size (um)=  200.0
Rotation Step (deg)=10.000
Depth (bits)=16
"""
MAKERS = {
    "nikon": ("part.xtekct", NIKON, "part_{:04}.tif"),
    "phoenix": ("part.pca", PHOENIX, "part{:05}.tif"),
    "skyscan": ("part_.log", SKYSCAN, "part_{:08}.tif"),
}


def write_folder(folder, maker, old="", new=""):
    """Write a scan with a thumbnail and a reconstructed slice, and with `old` replaced in its geometry file."""
    name, text, pattern = MAKERS[maker]
    (folder / "slices").mkdir(parents=True)
    (folder / name).write_text(text.replace(old, new), newline="\r\n")
    for number, picture in enumerate(COUNTS, 1):
        tifffile.imwrite(folder / pattern.format(number), picture)
    tifffile.imwrite(folder / "part_preview.tif", COUNTS[0, ::2, ::2])
    tifffile.imwrite(folder / "slices" / "part_rec0001.tif", np.zeros((32, 32), np.uint16))
    return folder


@pytest.mark.parametrize("maker", MAKERS)
def test_every_maker_describes_the_same_scan(tmp_path, maker):
    found = read_acquisition(write_folder(tmp_path, maker), None)
    assert np.array_equal(found.data[:], COUNTS)
    assert np.allclose(found.angles, DEGREES)
    assert np.allclose([*found.distances, found.bin_width, found.center_row], [20, 30, 0.5, 14.5])


def test_predict_needs_no_flags_and_mends_a_row_that_is_counted_from_the_other_end(cli, tmp_path, configs):
    write_folder(tmp_path / "scans" / "part", "nikon", "OffsetY=1.5", "OffsetY=-1.5")
    words = ["--data.root=scans", "--model.method=fbp", "--model.extension=.npy", "--model.strict=true"]
    cli("predict", "--config", configs / "predict/pnp-admm.yaml", *words)
    (volume,) = Path("outputs").glob("*.npy")
    assert error(torch.from_numpy(np.load(volume)), torch.from_numpy(RIG.volume())) < 0.2


@pytest.mark.parametrize(
    ("maker", "name", "heading", "line"),
    [
        (
            "nikon",
            "part_ctdata.txt",
            "Projections\tFrames\n36\t1\nProjection\tAngle(deg)\tTime(s)",
            "{}\t{}\t0.5",
        ),
        ("nikon", "part.ang", "Proj\tAngle", "{}:  {}"),
        ("phoenix", "part.pcp", "ImgNr\tRotPos\tU", "{}\t{}\t120"),
    ],
)
def test_measured_angles_replace_even_steps(tmp_path, maker, name, heading, line):
    angles = DEGREES + np.sin(DEGREES)
    lines = [line.format(number, angle) for number, angle in enumerate(angles, 1)]
    (write_folder(tmp_path, maker) / name).write_text("\n".join([heading, *lines]))
    assert np.allclose(read_acquisition(tmp_path, None).angles, angles)


@pytest.mark.parametrize(
    ("maker", "old", "new", "words"),
    [
        ("nikon", "SrcToObject=20\nSrcToDetector=50", "SrcToObject=2\nSrcToDetector=5", "source lies inside"),
        (
            "nikon",
            "PixelsX=32",
            "PixelsX=64",
            "describes pictures of 24x64 pixels, but part_0001.tif has 24x32",
        ),
        ("nikon", "SrcToObject=20", "", "has no SrcToObject"),
        ("phoenix", "Images=36", "Images=40", "says 40 projections, but there are 36"),
        ("phoenix", "FDD=50", "FDD=10", "detector before the sample"),
        ("skyscan", "Depth", "Scanning Trajectory=SPIRAL\nDepth", "only a round one"),
    ],
)
def test_a_wrong_geometry_file_gets_one_line(tmp_path, refused, maker, old, new, words):
    assert words in refused("reconstruct", write_folder(tmp_path / "part", maker, old, new), "-o", "v.npy")


@pytest.mark.parametrize("flags", [(), ("--angles", "0:360", "--cone", "20,30", "--pixel", "0.5")])
def test_a_missing_or_odd_picture_is_named(tmp_path, refused, flags):
    folder = write_folder(tmp_path / "part", "nikon")
    if flags:
        shutil.rmtree(folder / "slices")
        for name in ("part.xtekct", "part_preview.tif"):
            (folder / name).unlink()
    command = ("reconstruct", folder, "-o", "v.npy", *flags)
    tifffile.imwrite(folder / "part_0001.tif", COUNTS[0, 1:])
    assert "part_0001.tif differs in size from the other pictures: 23x32, not 24x32" in refused(*command)
    tifffile.imwrite(folder / "part_0001.tif", COUNTS[0])
    (folder / "part_0007.tif").unlink()
    assert "the projection part_0007.tif is missing" in refused(*command)


def test_flags_do_not_contradict_a_geometry_file(tmp_path):
    with pytest.raises(lr.InputError, match="describes its own geometry"):
        lr.load(write_folder(tmp_path, "nikon"), cone=(100, 100))


@given(st.integers(0, 999), st.integers(1, 5), st.integers(5, 40), st.data())
def test_any_one_gap_in_a_series_is_found(first, step, count, data):
    files = [Path(f"scan2_{first + step * n:04}.tif") for n in range(count)]
    assert first_missing(files) is None
    lost = files.pop(data.draw(st.integers(1, count - 2)))
    assert first_missing(files) == lost.name


def test_a_real_nikon_file_gives_the_scanners_own_voxel(shared, tmp_path):
    text = (shared / "ct/measured/nikon/settings.xtekct").read_text()
    (tmp_path / "settings.xtekct").write_text(text.replace("Projections=3142", "Projections=3"))
    for number in (1, 2, 3):
        tifffile.imwrite(
            tmp_path / f"SNO20160707_R02_01_Cu025_{number:04}.tif", shape=(2000, 2000), dtype="u2"
        )
    found = read_acquisition(tmp_path, None)
    source, detector = found.distances
    assert np.isclose(found.bin_width * source / (source + detector), 0.0136091712918298)
    assert np.isclose(3142 * np.diff(found.angles).mean(), 360)
