"""Writers of small ISMRMRD and twix files. The binary layouts and flags are those of the formats' own libraries."""

import struct
from dataclasses import dataclass, field

import h5py
import ismrmrd
import numpy as np
from twixtools import mdh_def

PRIVATE = ("Doe^Janet", "PID998877", "1961-07-23", "19610723")
COILS, SIDE, PIXEL, THICKNESS = 3, 32, 2.0, 5.0
FLAGS = {
    "noise": (ismrmrd.ACQ_IS_NOISE_MEASUREMENT, "NOISEADJSCAN"),
    "calibration": (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, "PATREFSCAN"),
    "both": (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING, "PATREFANDIMASCAN"),
    "reversed": (ismrmrd.ACQ_IS_REVERSE, "REFLECT"),
    "ghost": (ismrmrd.ACQ_IS_PHASECORR_DATA, "PHASCOR"),
    "navigator": (ismrmrd.ACQ_IS_NAVIGATION_DATA, "RTFEEDBACK"),
    "dummy": (ismrmrd.ACQ_IS_DUMMYSCAN_DATA, "RETRO_DUMMYSCAN"),
}
COUNTERS = {
    "line": ("kspace_encode_step_1", "Lin"),
    "partition": ("kspace_encode_step_2", "Par"),
    "slice": ("slice", "Sli"),
    "average": ("average", "Ave"),
    "echo": ("contrast", "Eco"),
    "phase": ("phase", "Phs"),
    "set": ("set", "Set"),
    "repetition": ("repetition", "Rep"),
}


def fourier(values, axes=(-2, -1), transform=np.fft.fftn):
    return np.fft.fftshift(transform(np.fft.ifftshift(values, axes), axes=axes, norm="ortho"), axes)


def coil_images(seed=0):
    """(coils, readout, phase) of a smooth object with no symmetry."""
    y, x = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    body = np.exp(-(((y - 0.1) / 0.6) ** 4) - ((x + 0.1) / 0.45) ** 4)
    body *= 1 + 0.3 * np.random.default_rng(seed).random(body.shape)
    return np.stack([body * np.exp(0.4j * coil + (coil - 1) * x + 0.3 * y) for coil in range(COILS)])


def oversampled(images):
    """K-space (..., 2 * readout, phase)."""
    return fourier(np.pad(images, [(0, 0)] * (images.ndim - 2) + [(SIDE // 2, SIDE // 2), (0, 0)]))


@dataclass
class Line:
    samples: np.ndarray
    counters: dict = field(default_factory=dict)
    flags: tuple = ()
    center: int | None = None
    height: float = 0.0
    dwell: float = 5.0
    trajectory: np.ndarray | tuple = ()

    @property
    def middle(self):
        return self.samples.shape[1] // 2 if self.center is None else self.center


def lines_of(kspace, steps=range(SIDE), flags=(), height=0.0, **counters):
    return [Line(kspace[..., step], {"line": step, **counters}, flags, height=height) for step in steps]


def write_ismrmrd(
    path, lines, partitions=1, shown=None, kind="cartesian", ny=SIDE, vendor="Siemens", limits=""
):
    records = np.zeros(len(lines), ismrmrd.hdf5.acquisition_dtype)
    for record, line in zip(records, lines, strict=True):
        head = record["head"]
        head["active_channels"], head["number_of_samples"] = line.samples.shape
        head["center_sample"], head["sample_time_us"] = line.middle, line.dwell
        head["flags"] = sum(1 << FLAGS[name][0] - 1 for name in line.flags)
        head["position"] = 10, 20, line.height
        head["phase_dir"], head["read_dir"], head["slice_dir"] = np.eye(3)
        for name, value in line.counters.items():
            head["idx"][COUNTERS[name][0]] = value
        record["traj"], record["data"] = (
            np.ravel(line.trajectory).astype("f4"),
            line.samples.astype("c8", order="C").view("f4").ravel(),
        )
    spaces = "".join(
        f"<{name}><matrixSize><x>{x}</x><y>{ny}</y><z>{z}</z></matrixSize><fieldOfView_mm><x>{x * PIXEL}</x>"
        f"<y>{SIDE * PIXEL}</y><z>{z * THICKNESS}</z></fieldOfView_mm></{name}>"
        for name, x, z in (("encodedSpace", 2 * SIDE, partitions), ("reconSpace", SIDE, shown or partitions))
    )
    xml = (
        '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><subjectInformation>'
        f"<patientName>{PRIVATE[0]}</patientName><patientID>{PRIVATE[1]}</patientID>"
        f"<patientBirthdate>{PRIVATE[2]}</patientBirthdate></subjectInformation>"
        f"<acquisitionSystemInformation><systemVendor>{vendor}</systemVendor></acquisitionSystemInformation>"
        f"<encoding>{spaces}<encodingLimits><kspace_encoding_step_1><minimum>0</minimum><maximum>{SIDE - 1}</maximum>"
        f"<center>{SIDE // 2}</center></kspace_encoding_step_1>{limits}</encodingLimits>"
        f"<trajectory>{kind}</trajectory></encoding></ismrmrdHeader>"
    )
    with h5py.File(path := path.with_suffix(".h5"), "w") as file:
        file.create_dataset("dataset/data", data=records, maxshape=(None,))
        file.create_dataset("dataset/xml", data=[xml], dtype=h5py.string_dtype("ascii"))
    return path


def _block(line, is_vd, partitions):
    head = mdh_def.Scan_header() if is_vd else mdh_def.VB17_header()
    head.UsedChannels, head.SamplesInScan = line.samples.shape
    head.CenterCol, head.CenterLin, head.CenterPar = line.middle, SIDE // 2, partitions // 2
    head.EvalInfoMask = sum(1 << mdh_def.mask_id.index(FLAGS.get(name, (0, name))[1]) for name in line.flags)
    head.SliceData = mdh_def.SliceData(mdh_def.SlicePos(10, 20, line.height), (1, 0, 0, 0))
    for name, value in line.counters.items():
        setattr(head.Counter, COUNTERS[name][1], value)
    coils = [samples.astype("<c8").tobytes() for samples in line.samples]
    if is_vd:
        return bytes(head) + b"".join(bytes(mdh_def.Channel_header()) + samples for samples in coils)
    return b"".join(bytes(head) + samples for samples in coils)


def _measurement(lines, is_vd, partitions=1, shown=None, kind="cartesian", ny=SIDE, sequence="gre", extra=""):
    settings = {
        "tSequenceFileName": f'"%CustomerSeq%\\{sequence}"',
        "sKSpace.lBaseResolution": SIDE,
        "sKSpace.lPhaseEncodingLines": ny,
        "sKSpace.lPartitions": partitions,
        "sKSpace.dSliceOversamplingForDialog": partitions / (shown or partitions) - 1,
        "sKSpace.ucTrajectory": {"radial": "0x2", "spiral": "0x4"}.get(kind, "0x1"),
        "sRXSPEC.alDwellTime[0]": round(1000 * lines[-1].dwell),
        "sSliceArray.asSlice[0].dReadoutFOV": SIDE * PIXEL,
        "sSliceArray.asSlice[0].dPhaseFOV": SIDE * PIXEL,
        "sSliceArray.asSlice[0].dThickness": THICKNESS * (shown or partitions),
    }
    text = f'<ParamString."tPatientName"> {{ "{" ".join(PRIVATE)}" }}{extra}\n'
    text += "".join(f"{name}\t = \t{value}\n" for name, value in settings.items())
    protocol = b"MeasYaps\0" + struct.pack("<I", len(text)) + text.encode()
    blocks = [
        _block(line, is_vd, partitions) for line in (*lines, Line(np.zeros((1, 16)), flags=("ACQEND",)))
    ]
    return struct.pack("<II", len(protocol) + 8, 1) + protocol + b"".join(blocks)


def write_vb(path, lines, **header):
    (path := path.with_suffix(".dat")).write_bytes(_measurement(lines, False, **header))
    return path


def write_vd(path, lines, adjustment=None, **header):
    measurements = [_measurement(one, True, **header) for one in (adjustment, lines) if one]
    directory, start = struct.pack("<II", 0, len(measurements)), 10240
    for measurement in measurements:
        directory += struct.pack("<IIQQ64s64s", 1, 1, start, len(measurement), PRIVATE[0].encode(), b"scan")
        start += len(measurement)
    (path := path.with_suffix(".dat")).write_bytes(directory.ljust(10240, b"\0") + b"".join(measurements))
    return path
