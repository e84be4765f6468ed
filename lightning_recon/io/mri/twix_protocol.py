"""The text protocol of a Siemens measurement, as far as placing readouts needs it. Nothing on the patient is read."""

import math
import re

from lightning_recon.io.mri.epi import ramp_places
from lightning_recon.io.mri.readouts import Encoding

_TRAJECTORIES = {2: "a radial scan", 4: "a spiral scan", 8: "a BLADE (PROPELLER) scan"}
_CARTESIAN = 1
_TRAPEZOID = 2
"""The value of `alRegridMode` for sampling on straight ramps. Lower is none, and higher is sinusoidal."""
_LINES_IN_PLACE = (1, 2)
"""The values of `ucRefScanMode` for no calibration lines, and for those within the image's own."""
_READOUT_OVERSAMPLING = 2
_EXTRA_SAMPLES = 32
"""Some sequences take up to this many samples beyond the matrix, for the receiver's filter to settle."""
_RAMP_TIMES = (
    "alRegridRampupTime",
    "alRegridFlattopTime",
    "alRegridRampdownTime",
    "alRegridDelaySamplesTime",
)


class Protocol:
    """Looks up numbers in both of a protocol's notations: `name = value` lines, and XProtocol's braces."""

    def __init__(self, text: bytes) -> None:
        self._text = text.decode("latin-1")

    def number(self, name: str, default: float = 0) -> float:
        """Return a setting, or the first of a list. The scanner leaves out those that are 0."""
        key = re.escape(name)
        assigned = rf"\n{key}[ \t]*=[ \t]*(0x[0-9a-fA-F]{{1,8}}|-?\d+\.?\d*(?:[eE][-+]?\d+)?)"
        braced = rf'<Param(?:Long|Double)\."{key}">\s*\{{\s*(?:<Precision>\s*\d+\s+)?(-?\d+\.?\d*)'
        if not (match := re.search(assigned, self._text) or re.search(braced, self._text)):
            return default
        value = int(match[1], 16) if match[1].startswith("0x") else float(match[1])
        return value if math.isfinite(value) else default

    @property
    def is_pulseq(self) -> bool:
        return re.search(r"\ntSequenceFileName[ \t]*=[^\n]{0,200}(?i:pulseq)", self._text) is not None

    @property
    def dwell(self) -> float:
        """Microseconds a sample."""
        return self.number("sRXSPEC.alDwellTime[0]") / 1000

    @property
    def matrix(self) -> tuple[int, int, int]:
        """The samples of a readout with their oversampling, the lines, and the partitions. Each is at least 1."""
        base, lines, partitions = (
            int(self.number(f"sKSpace.{name}"))
            for name in ("lBaseResolution", "lPhaseEncodingLines", "lPartitions")
        )
        return max(base * _READOUT_OVERSAMPLING, 1), max(lines, 1), max(partitions, 1)

    def unsupported_kind(self) -> str | None:
        """Return in words what kind of scan this is, unless its readouts can be put on a Cartesian grid."""
        if (trajectory := int(self.number("sKSpace.ucTrajectory", _CARTESIAN))) != _CARTESIAN:
            return _TRAJECTORIES.get(trajectory, "a non-Cartesian scan")
        if self.number("sSliceAcceleration.lMultiBandFactor") > 1:
            return "a simultaneous multi-slice scan"
        if self.number("alRegridMode") > _TRAPEZOID:
            return "EPI with sinusoidal readout gradients"
        return None

    def encoding(self, samples: int, center: tuple[int, int], alternates: bool) -> Encoding:
        """Return the encoding, which is left open if the protocol does not describe readouts of this length."""
        width, lines, partitions = self.matrix
        if self.is_pulseq or lines == 1 or not width / 2 < samples <= width + _EXTRA_SAMPLES:
            return Encoding(is_epi=alternates)
        read, phase, thickness = (
            self.number(f"sSliceArray.asSlice[0].{name}")
            for name in ("dReadoutFOV", "dPhaseFOV", "dThickness")
        )
        more_lines, more_partitions = (
            1 + max(0, self.number(f"sKSpace.d{name}OversamplingForDialog")) for name in ("Phase", "Slice")
        )
        if center[1] == 0:  # A 2-D protocol keeps the 3-D settings that it does not use.
            more_partitions = 1
        if 2 * center[0] > lines + 1:  # The count of lines then leaves out their oversampling.
            lines = round(lines * more_lines)
        whole = (read * _READOUT_OVERSAMPLING, phase * more_lines, thickness * more_partitions)
        has_sides = min(whole) > 0
        return Encoding(
            matrix=(width, lines, partitions),
            center=center,
            field_of_view=whole if has_sides else None,
            shown=(read, phase, thickness) if has_sides else None,
            separate_calibration=self.number("sPat.ucRefScanMode", 1) not in _LINES_IN_PLACE,
            is_epi=alternates,
            ramp=self._ramp(samples),
            is_mirrored=True,
        )

    def _ramp(self, samples: int) -> tuple[float, ...] | None:
        if self.number("alRegridMode") != _TRAPEZOID:
            return None
        up, flat, down, delay = map(self.number, _RAMP_TIMES)
        duration = self.number("aflRegridADCDuration") or samples * self.dwell
        if min(up, duration) <= 0:
            return None
        return tuple(ramp_places(samples, up, flat, down or up, delay, duration))
