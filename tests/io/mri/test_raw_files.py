"""ISMRMRD and twix files give the k-space that was put into them."""

import shutil
import subprocess
import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
import twixtools
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_recon import load, reconstruct
from lightning_recon.datamodules.folders import find_volumes
from lightning_recon.preparation.loading import open_scans, read_acquisition
from tests.raw_files import (
    COILS,
    PIXEL,
    PRIVATE,
    SIDE,
    THICKNESS,
    Line,
    coil_images,
    fourier,
    lines_of,
    oversampled,
    write_ismrmrd,
    write_vb,
    write_vd,
)

WRITERS = (write_ismrmrd, write_vb, write_vd)
IMAGES = coil_images()
STORED, KSPACE = oversampled(IMAGES), fourier(IMAGES)


@pytest.fixture(params=WRITERS)
def write(request, tmp_path):
    return lambda lines, **header: request.param(tmp_path / "scan", lines, **header)


def assert_same(found, wanted):
    np.testing.assert_allclose(np.asarray(found), wanted, atol=1e-5 * np.abs(wanted).max())


def image_of(kspace):
    return np.linalg.norm(fourier(np.asarray(kspace), transform=np.fft.ifftn), axis=-3)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from(WRITERS), st.sampled_from(["echo", "phase", "set", "repetition"]), st.randoms())
def test_counters_place_readouts_in_any_order(tmp_path_factory, writer, counter, random):
    heights = random.sample([-6.0, 0.0, 6.0], 3)
    lines = [Line(np.ones((COILS, 2 * SIDE)), {"line": 3}, (flag,)) for flag in ("dummy", "navigator")]
    for number, height in enumerate(heights):
        for frame, average in np.ndindex(2, 2):
            stored = STORED * (10 + height + 1j * frame) + (-1) ** average
            lines += lines_of(stored, height=height, slice=number, average=average, **{counter: frame})
    random.shuffle(lines)
    scan = load(writer(tmp_path_factory.mktemp("raw") / "scan", lines))
    assert_same(scan.data, np.multiply.outer(np.add.outer([0, 1j], [4, 10, 16]), KSPACE))
    assert_same(scan.frame.affine @ [SIDE // 2, SIDE // 2, 2, 1], [-10, -20, 6, 1])
    assert_same(scan.frame.affine[:3, :3], np.diag([PIXEL, PIXEL, 6]))


def test_only_siemens_images_run_against_their_directions(tmp_path):
    scan = load(write_ismrmrd(tmp_path / "scan", lines_of(STORED), vendor="Other"))
    assert_same(scan.frame.affine[:3, :3], np.diag([-PIXEL, -PIXEL, THICKNESS]))


def test_partial_fourier_and_an_asymmetric_echo_leave_their_sides_unsampled(write):
    lines = [replace(line, center=SIDE - 16) for line in lines_of(STORED[:, 16:], range(8, SIDE))]
    scan, sampled = load(write(lines)), np.zeros((SIDE, SIDE), bool)
    sampled[8:, 8:] = True
    assert np.array_equal(scan.operator.kspace_mask(), sampled)
    assert np.linalg.norm(scan.data.numpy() - KSPACE * sampled) < 0.01 * np.linalg.norm(KSPACE)


@pytest.mark.parametrize("center", [SIDE, SIDE - 1])
def test_a_bipolar_echo_is_turned_round(write, center):
    second = [replace(line, center=center) for line in lines_of(STORED[:, ::-1], flags=("reversed",), echo=1)]
    assert_same(load(write(lines_of(STORED) + second)).data[:, 0], np.stack([KSPACE, KSPACE]))


def test_calibration_lines_inside_the_image_are_part_of_it(write):
    lines = lines_of(STORED, [*range(0, 12, 2), *range(20, SIDE, 2)])
    lines += lines_of(STORED, range(12, 20, 2), ("both",)) + lines_of(
        STORED, range(13, 20, 2), ("calibration",)
    )
    acquisition, steps = read_acquisition(write(lines)), np.arange(SIDE)
    assert acquisition.calibration is None
    assert_same(acquisition.data[:], KSPACE * ((steps % 2 == 0) | ((steps >= 12) & (steps < 20))))


@pytest.mark.parametrize("first_counter", [0, 8])
def test_a_reference_scan_stays_apart_and_serves_every_frame(write, first_counter):
    reference = [
        Line(3j * STORED[..., 8 + n], {"line": first_counter + n}, ("calibration",)) for n in range(16)
    ]
    frames = [line for frame in range(2) for line in lines_of(STORED, range(0, SIDE, 2), repetition=frame)]
    scan, steps = load(write(reference + frames)), np.arange(SIDE)
    assert_same(scan.data[1, 0], KSPACE * (steps % 2 == 0))
    assert_same(scan.calibration[1, 0], 3j * KSPACE * ((steps >= 8) & (steps < 24)))


@pytest.mark.parametrize("place", ["ismrmrd", "earlier measurement", "same measurement"])
def test_the_noise_scan_is_scaled_to_the_image_bandwidth_and_averages(tmp_path, place):
    mixing = np.array([[1, 0, 0], [0.5j, 2, 0], [0.2, -0.3j, 1]])
    white = np.random.default_rng(0).normal(size=(40, COILS, 384, 2)) @ [1, 1j] / 2**0.5
    noise = [Line(mixing @ samples, flags=("noise",), dwell=20) for samples in white]
    lines = lines_of(STORED) + lines_of(STORED, average=1)
    if place == "earlier measurement":
        path = write_vd(tmp_path / "scan", lines, adjustment=noise)
    else:
        path = (write_ismrmrd if place == "ismrmrd" else write_vb)(tmp_path / "scan", noise + lines)
    np.testing.assert_allclose(load(path).coil_noise, mixing @ mixing.conj().T * 4 / 2, atol=0.25)


def volume_lines(sampled):
    volume = np.stack([coil_images(seed) for seed in range(8)])
    stored = fourier(oversampled(volume), (0,))
    return volume, [
        line for z in range(8) for line in lines_of(stored[z], np.flatnonzero(sampled[z]), partition=z)
    ]


def test_a_volume_becomes_slices_without_its_oversampling(write):
    volume, lines = volume_lines(np.ones((8, SIDE)))
    scan = load(write(lines, partitions=8, shown=6))
    assert_same(scan.data, fourier(volume[1:7]))
    assert_same(scan.frame.affine @ [SIDE // 2, SIDE // 2, 3, 1], [-10, -20, 0, 1])
    assert_same(np.linalg.norm(scan.frame.affine[:3, :3], axis=0), [PIXEL, PIXEL, THICKNESS])


def test_a_volume_undersampled_along_both_axes_is_sliced_across_its_readout(write):
    sampled = np.add.outer(range(8), range(SIDE)) % 2 == 0
    volume, lines = volume_lines(sampled)
    scan = load(write(lines, partitions=8))
    assert np.array_equal(scan.operator.kspace_mask(), sampled)
    assert_same(scan.data, fourier(volume.transpose(2, 1, 0, 3)) * sampled)
    assert_same(np.linalg.norm(scan.frame.affine[:3, :3], axis=0), [PIXEL, THICKNESS, PIXEL])


def epi_lines(sample):
    """`sample(line, is_reversed)` gives the samples in the order of k-space."""

    def line(step, backwards, *flags):
        samples = sample(step, backwards)[:, :: -1 if backwards else 1]
        return Line(samples, {"line": step}, flags + ("reversed",) * backwards)

    return [line(SIDE // 2, n % 2 == 0, "ghost") for n in range(3)], [
        line(n, n % 2 == 1) for n in range(SIDE)
    ]


def test_navigators_remove_the_ghost_of_epi(write, refused):
    error = np.exp(1j * (0.4 + 0.09 * np.arange(2 * SIDE)))[:, None]
    delayed = fourier(fourier(STORED, (1,), np.fft.ifftn) * error, (1,))
    navigators, lines = epi_lines(lambda step, backwards: (delayed if backwards else STORED)[..., step])
    assert_same(image_of(load(write(navigators + lines, kind="epi")).data), image_of(KSPACE))
    assert "EPI without" in refused("reconstruct", write(lines, kind="epi"), "-o", "out.npy")


def test_samples_on_the_ramps_are_regridded(tmp_path):
    fine = np.linspace(0, 400, 4001)
    area = np.cumsum(np.interp(fine, [0, 100, 300, 400], [0, 1, 1, 0]))
    places = np.interp(20 + (np.arange(2 * SIDE) + 0.5) * 360 / (2 * SIDE), fine, area)
    places = (places - places[0]) / np.ptp(places) * (2 * SIDE - 1) - SIDE
    stored = (
        np.exp(-1j * np.pi * np.outer(places, np.arange(SIDE) - SIDE // 2) / SIDE) @ fourier(IMAGES, (2,)) / 8
    )
    times = {"Mode": 2, "RampupTime": 100, "FlattopTime": 200, "RampdownTime": 100, "DelaySamplesTime": 20}
    extra = "".join(f'<ParamLong."alRegrid{name}"> {{ {value} 0 }}' for name, value in times.items())
    extra += '<ParamDouble."aflRegridADCDuration"> { <Precision> 6 360.0 0.0 }'
    navigators, lines = epi_lines(lambda step, _: stored[..., step])
    found, wanted = (
        image_of(load(write_vd(tmp_path / "epi", navigators + lines, extra=extra)).data),
        image_of(KSPACE),
    )
    assert np.linalg.norm(found - wanted) < 0.01 * np.linalg.norm(wanted)


@pytest.mark.parametrize("layout", ["one", "in turn", "interleaved", "volume", "numbered"])
def test_pulseq_scans_take_their_matrix_from_the_data(tmp_path, layout):
    stack = np.stack([coil_images(seed) for seed in range(1 if layout in ("one", "numbered") else 8)])
    wanted = fourier(stack)
    if layout == "volume":
        wanted *= np.hanning(10)[1:-1, None, None, None]
    stored = (fourier(wanted, (0,)) if layout == "volume" else wanted).transpose(0, 3, 1, 2)
    stored = (stored.swapaxes(0, 1) if layout == "interleaved" else stored).reshape(-1, COILS, SIDE)
    lines = [Line(one, {"line": n * (layout == "numbered")}, center=0) for n, one in enumerate(stored)]
    scan = load(write_vd(tmp_path / "scan", lines, sequence="pulseq", ny=256))
    assert_same(scan.data, wanted.squeeze())
    assert scan.frame.affine is None
    assert "placeholder" in scan.origin["notes"][0]


@pytest.mark.parametrize("kind", ["radial", "spiral"])
def test_other_trajectories_are_described_and_refused_by_name(write, cli, refused, kind):
    path = write(lines_of(STORED), kind=kind)
    assert kind in refused("reconstruct", path, "-o", "out.npy")
    assert f"{SIDE} of {2 * SIDE} samples" in cli("info", path)


def test_unnumbered_spokes_are_not_taken_for_lines(write, refused):
    assert "radial" in refused("reconstruct", write([Line(STORED[..., SIDE // 2])] * 48), "-o", "out.npy")


@pytest.mark.parametrize(
    ("last", "header", "cause"),
    [
        (Line(STORED[..., 0], {"line": 500}), {}, "contradicts"),
        (Line(STORED[:2, :, 0]), {}, "coils"),
        (Line(STORED[..., 0], center=900), {}, "centre"),
        (Line(STORED[..., 0], {"partition": 9}), {}, "partitions"),
        (Line(STORED[..., 0]), {"ny": 8}, "matrix"),
        (Line(STORED[..., 0]), {"ny": 16000}, "only"),
        (Line(STORED[..., 0]), {"ny": 60000}, "limits"),
    ],
)
def test_contradictions_are_refused(write, refused, last, header, cause):
    message = refused("reconstruct", write([*lines_of(STORED), last], **header), "-o", "out.npy")
    assert cause in message
    assert not any(secret in message for secret in PRIVATE)


@pytest.mark.parametrize("share", [0.01, 0.2, 0.6, 0.99])
def test_a_file_cut_anywhere_is_refused(write, refused, share):
    path = write(lines_of(STORED))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert "complete" in refused("reconstruct", path, "-o", "out.npy")


@pytest.mark.parametrize("kept", [24, SIDE, SIDE + 24])
def test_a_transfer_that_broke_off_is_refused(tmp_path, refused, kept):
    lines = lines_of(STORED) + lines_of(STORED, slice=1)
    limits = "<slice><maximum>1</maximum></slice>" * (kept == SIDE)
    assert "cut off" in refused("info", write_ismrmrd(tmp_path / "scan", lines[:kept], limits=limits))


@pytest.mark.parametrize("flags", [(), ("LASTSCANINMEAS",)])
def test_a_stopped_scan_is_told_from_partial_fourier(tmp_path, flags):
    scan = load(write_vd(tmp_path / "scan", lines_of(STORED, range(23)) + lines_of(STORED, [23], flags)))
    assert any("stopped" in note for note in scan.origin["notes"]) == (not flags)


def test_nothing_on_the_patient_leaves_the_file(write, cli, tmp_path, caplog):
    path = write(lines_of(STORED))
    printed = cli("info", path)
    for name in ("result.h5", "result.nii", "result.dcm"):
        printed += cli("reconstruct", path, "-o", name)
    printed += cli("reconstruct", path, "-o", "result.npy", "--report", "result.html")
    printed += cli("info", "result.h5") + caplog.text
    written = b"".join(file.read_bytes() for file in tmp_path.rglob("*") if file.is_file() and file != path)
    assert PRIVATE[0].encode() in path.read_bytes()
    assert not any(secret.encode() in written + printed.encode() for secret in PRIVATE)


def test_predict_finds_raw_files_and_no_other_dat(tmp_path, cli, configs):
    (folder := tmp_path / "scans").mkdir()
    write_vd(folder / "a", lines_of(STORED))
    write_ismrmrd(folder / "b", lines_of(STORED)).rename(folder / "b.mrd")
    (folder / "notes.dat").write_text("1 2 3")
    assert [volume.name for volume in find_volumes(folder)] == ["a", "b"]
    cli(
        "predict",
        "--config",
        configs / "predict/pnp-admm.yaml",
        "--model.method=zero-filled",
        "--model.settings={}",
        "--data.root=scans",
        "--model.extension=npy",
    )
    for name in "ab":
        assert_same(np.load(next(tmp_path.rglob(f"{name}.npy"))).squeeze(), image_of(KSPACE))


@pytest.mark.parametrize("writer", [write_ismrmrd, write_vd])
def test_memory_does_not_hold_all_slices(tmp_path, writer):
    many = np.tile(STORED, (16, 1, 1))
    path = writer(tmp_path / "scan", [line for number in range(32) for line in lines_of(many, slice=number)])
    load(path, slices="0:1")  # Imports take memory too.
    tracemalloc.start()
    count = sum(1 for _ in open_scans(path).slices())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 32
    assert peak < path.stat().st_size / 2


@pytest.mark.parametrize("options", ["", "-r 2 -C -k -d other", "-a 2 -w 16 -C"])
def test_the_standards_own_phantom(tmp_path, options):
    if not (generator := shutil.which("ismrmrd_generate_cartesian_shepp_logan")):
        pytest.skip("ismrmrd-tools is not installed")
    path = tmp_path / "phantom.h5"
    subprocess.run(
        [generator, *f"-m 48 -n 0.001 {options} -o".split(), path], check=True, capture_output=True
    )
    with h5py.File(path) as file:
        coils = next(iter(file.values()))["coil_images"][0].view("c8")
    wanted = np.linalg.norm(coils, axis=0).T[24:72]
    found = reconstruct(load(path), "sense" if "-a" in options else "zero-filled").image.abs().numpy()
    assert np.sqrt(np.mean((found - wanted) ** 2)) < 0.02 * wanted.max()


def test_a_measured_gradient_echo_agrees_with_twixtools(shared):
    path = shared / "mri/raw/gre.dat"
    blocks = twixtools.read_twix(str(path), parse_geometry=False, verbose=False)[-1]["mdb"]
    wanted = image_of(np.stack([block.data for block in blocks], axis=-1))[80:240]
    blocks[0].fid.close()
    assert_same(image_of(load(path).data), wanted)


def test_a_measured_epi_has_the_gradient_echos_shape_and_little_ghost(shared):
    epi, echo = (load(shared / "mri/raw" / name).data for name in ("epi.dat", "gre.dat"))
    image = image_of(epi)
    assert np.corrcoef(image.ravel(), image_of(echo[:, 40:120, 40:120]).ravel())[0, 1] > 0.9
    # Uncorrected, the corners hold 12% of the phantom's signal. Noise alone gives 3%.
    assert image[np.r_[6:14, 66:74]][:, np.r_[:6, 74:80]].mean() < 0.07 * image[30:50, 50:65].mean()


def test_the_spine_coils_of_a_measured_scan_lie_behind_the_body_coils(shared):
    scan = load(shared / "mri/raw/skyra_r3_ismrmrd.h5")
    energy = (np.abs(fourier(scan.data.numpy(), transform=np.fft.ifftn)) ** 2).sum(axis=1)
    anterior = scan.frame.affine[1, 0] * (energy @ np.arange(144)) / energy.sum(axis=1)
    assert anterior[[0, 1, 6, 7, 12, 13]].mean() > anterior[[2, 3, 4, 5, 8, 9, 10, 11]].mean() + 10
