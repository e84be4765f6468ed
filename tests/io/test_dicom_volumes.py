"""Images that share their positions within one series are told apart."""

from pathlib import Path

import numpy as np
import pytest

from lightning_recon.datamodules.folders import find_volumes
from lightning_recon.io.images.opening import open_images
from tests.io.test_dicom import item
from tests.objects import write_array, write_dicom

VALUES = np.random.default_rng(0).integers(0, 3000, (2, 3, 5, 7))
CLASSIC = {
    "echo time 4.9": ("EchoTime", 4.9, 12),
    "echo 1": ("EchoNumbers", 1, 2),
    "b-value 50": ("DiffusionBValue", 50.0, 1000.0),
    "type ORIGINAL/PRIMARY/M": ("ImageType", ["ORIGINAL", "PRIMARY", "M"], ["ORIGINAL", "PRIMARY", "P"]),
    "time point 1": ("TemporalPositionIdentifier", 1, 2),
    "trigger time 0": ("TriggerTime", 0, 40),
    "repeat 1": ("InstanceNumber", 1, 2),
}
ENHANCED = {
    "echo time 4.9": ("MREchoSequence", "EffectiveEchoTime", 4.9, 12.0),
    "b-value 0": ("MRDiffusionSequence", "DiffusionBValue", 0.0, 1000.0),
    "component MAGNITUDE": ("MRImageFrameTypeSequence", "ComplexImageComponent", "MAGNITUDE", "PHASE"),
    "time point 1": ("FrameContentSequence", "TemporalPositionIndex", 1, 2),
}


def write_mr(name, values, z, series=5, **tags):
    write_dicom(Path("in", name), values, z, str(series), 1, 0, Modality="MR", SeriesNumber=series, **tags)


def picked(label):
    return open_images(Path("in"), series=label).read()


def assert_two_volumes(refused, trait):
    assert f"{trait}, 3 slices), 5.2 (" in refused("convert", "in", "-o", "x.npy")
    assert "2 volumes as series 5" in refused("convert", "in", "-o", "x.npy", "--series=5")
    assert np.array_equal([picked("5.1"), picked("5.2")], VALUES)
    assert open_images(Path("in"), series="5.2").affine[2, 2] == pytest.approx(2)


@pytest.mark.parametrize("trait", CLASSIC)
def test_classic_files(refused, trait):
    name, *values = CLASSIC[trait]
    for volume, z in np.ndindex(2, 3):
        write_mr(f"{z}-{1 - volume}", VALUES[volume, z], 2 * z + 1e-4 * volume, **{name: values[volume]})
    assert_two_volumes(refused, trait)
    assert [len(volume.images) for volume in find_volumes(Path("in"))] == [3, 3]


@pytest.mark.parametrize("trait", ENHANCED)
def test_enhanced_files(refused, trait):
    group, name, *values = ENHANCED[trait]
    frames = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=[0, 0, 2 * z]), **{group: item(**{name: value})}
        )[0]
        for value in values[::-1]
        for z in range(3)
    ]
    write_mr("all", VALUES[::-1].reshape(6, 5, 7), 0, PerFrameFunctionalGroupsSequence=frames)
    assert_two_volumes(refused, trait)


def test_tags_that_run_from_slice_to_slice_split_nothing(refused):
    for volume, z in np.ndindex(2, 3):
        number = 3 * volume + z
        write_mr(f"{number}", VALUES[volume, z], 2 * z, TriggerTime=10 * number, InstanceNumber=number)
        write_mr(f"other{z}", VALUES[0, z], z, series=7, EchoTime=z, AcquisitionNumber=z)
    assert_two_volumes(refused, "repeat 1")
    assert np.array_equal(picked("7"), VALUES[0])


def test_one_slice_over_time_stays_a_stack_for_each_echo(cli):
    for echo, time in np.ndindex(2, 3):
        number = 2 * time + echo
        write_mr(f"{number}", VALUES[echo, time], 0, EchoTime=echo, TriggerTime=time, InstanceNumber=number)
    assert np.array_equal([picked("5.1"), picked("5.2")], VALUES)
    assert np.array_equal(picked("5.2.3")[0], VALUES[1, 2])


def test_runs_that_meet_in_one_slice_stay_one_volume(cli, caplog):
    for number, z in enumerate((0, 1, 2, 2, 3, 4)):
        write_mr(f"{number}", VALUES[0, 0], z, AcquisitionNumber=number // 3)
    assert len(picked("5")) == 6
    assert "0 to 1 mm apart" in caplog.text


def test_our_own_leading_axes_come_back(cli):
    write_array(Path("in"), VALUES.astype(np.float32))
    assert np.allclose([picked("1.1"), picked("1.2")], VALUES)
