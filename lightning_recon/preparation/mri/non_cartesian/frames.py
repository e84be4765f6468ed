"""Step: bin consecutive shots into frames."""

from dataclasses import replace

from lightning_recon.errors import InputError
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.kspace import KSpaceSlice, Position
from lightning_recon.preparation.mri.non_cartesian.shots import Shots
from lightning_recon.preparation.notes import Notes


def bin_into_frames(shots: Shots, hints: Hints, notes: Notes) -> Shots:
    """Return as many frames as `--frames` asks for. Any run of golden-angle spokes covers k-space about evenly."""
    if (frames := hints.frames) is None:
        return shots
    kspace, count = shots.kspace, shots.points.shape[2]
    if "time" in kspace.sizes:
        hints.refuse(f"{kspace.acquisition.path} has frames already", "frames")
    if not isinstance(frames, int) or not 1 <= frames <= count:
        raise InputError(f"--frames is {frames}; give a whole number from 1 to the {count} shots")
    length, surplus = divmod(count, frames)
    notes.add(
        f"The shots are binned into {frames} frames of {length}"
        + f", without the last {surplus}" * (surplus > 0)
        + "."
    )
    held: dict[int, KSpaceSlice] = {}

    def frame_of(whole: KSpaceSlice, frame: int) -> KSpaceSlice:
        span = slice(frame * length, (frame + 1) * length)
        return whole[0][:, span].contiguous(), whole[1][span]

    def read(position: Position) -> KSpaceSlice:
        if (number := position.get("slice", 0)) not in held:
            held.clear()
            held[number] = kspace.read(position)
        return frame_of(held[number], position["time"])

    binned = replace(
        kspace,
        sizes=kspace.sizes | {"time": frames},
        read=read,
        typical=frame_of(kspace.typical, frames // 2),
        typical_position=kspace.typical_position | {"time": frames // 2},
    )
    points = shots.points[0, :, : frames * length]
    return replace(
        shots, kspace=binned, points=points.reshape(len(points), frames, length, -1, 2).swapaxes(0, 1)
    )
