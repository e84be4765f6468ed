"""Making readouts of both directions agree: reversal, and for EPI the ramps and the ghost."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from lightning_recon.io.mri.grid import to_profile, to_samples
from lightning_recon.io.mri.readouts import Encoding, Readouts, commonest


def ramp_places(
    samples: int, up: float, flat: float, down: float, delay: float, duration: float
) -> np.ndarray:
    """Return where samples that are even in time lie on an even grid of k-space with the same ends.

    The gradient is a trapezoid. Sampling starts `delay` after it does, and lasts for `duration`.
    """
    time = delay + (np.arange(samples) + 0.5) * duration / samples
    rising, falling = np.minimum(time, up), np.clip(time - up - flat, 0, down)
    area = rising**2 / (2 * up) + np.clip(time - up, 0, flat) + falling - falling**2 / (2 * down)
    return (area - area[0]) / (area[-1] - area[0]) * (samples - 1)


def with_forward_layout(readouts: Readouts) -> Readouts:
    """Return the table with the centre and discards that reversed readouts have once they are turned round.

    Files count a reversed readout's centre from either end. The count nearer the forward readouts' centre is taken.
    """
    is_reversed, stated = readouts["is_reversed"], readouts["center"]
    forward = stated[readouts["is_image"] & ~is_reversed]
    usual = commonest(forward) if forward.size else readouts["samples"] // 2
    mirrored = readouts["samples"] - 1 - stated
    before, after = readouts["discard_before"], readouts["discard_after"]
    return readouts.with_columns(
        center=np.where(is_reversed & (abs(mirrored - usual) < abs(stated - usual)), mirrored, stated),
        discard_before=np.where(is_reversed, after, before),
        discard_after=np.where(is_reversed, before, after),
    )


def forward_samples(readouts: Readouts, encoding: Encoding, navigators: Readouts) -> Iterator[np.ndarray]:
    """Yield each readout's `(coils, samples)`, running forwards and evenly spaced.

    With navigators of both directions, the phase by which these differ is taken out, half from each direction.
    """
    half = np.exp(0.5j * _ghost_phase(navigators, encoding)) if has_both_directions(navigators) else None
    for is_reversed, samples in zip(readouts["is_reversed"], _evenly_spaced(readouts, encoding), strict=True):
        if half is None or len(half) != samples.shape[-1]:
            yield samples
        else:
            yield to_samples(to_profile(samples) * (half if is_reversed else half.conj()))


def has_both_directions(readouts: Readouts) -> bool:
    return bool(readouts["is_reversed"].any() and not readouts["is_reversed"].all())


def _evenly_spaced(readouts: Readouts, encoding: Encoding) -> Iterator[np.ndarray]:
    for readout, stored in zip(readouts.table, readouts.samples(), strict=True):
        samples = stored[:, ::-1] if readout["is_reversed"] else stored
        if encoding.ramp is not None and len(encoding.ramp) == samples.shape[-1]:
            width = encoding.field_of_view[0] if encoding.field_of_view else np.inf
            samples = samples @ _regridding(encoding.ramp, float(readout["off_center"]) / width)
        yield samples


@lru_cache(maxsize=4)
def _regridding(ramp: tuple[float, ...], off_center: float) -> np.ndarray:
    """Return the `(samples, grid)` matrix of sinc interpolation, with each sample weighted by its spacing.

    The receiver shifts the field of view, by `off_center` of its width, with a frequency that is right only on the
    gradient's flat top. The phase that this leaves on the ramps is taken out too.
    """
    places, grid = np.array(ramp), np.arange(len(ramp))
    spacing = np.gradient(places)
    lag = spacing.max() * grid - places
    weights = spacing * np.exp(2j * np.pi * off_center * (lag - lag[len(lag) // 2]))
    return (weights[:, None] * np.sinc(places[:, None] - grid)).astype(np.complex64)


def _ghost_phase(navigators: Readouts, encoding: Encoding) -> np.ndarray:
    """Return the phase of forward over reversed readouts along the profile, as a straight line (Ahn and Cho, 1987)."""
    profiles = to_profile(np.stack(list(_evenly_spaced(navigators, encoding)))).astype(np.complex128)
    is_reversed = navigators["is_reversed"]
    product = (profiles[~is_reversed].mean(axis=0) * profiles[is_reversed].mean(axis=0).conj()).sum(axis=0)
    places = np.arange(len(product))
    rough = np.angle(np.vdot(product[:-1], product[1:])) * places
    rough += np.angle(np.vdot(np.exp(1j * rough), product))
    # Neighbours' differences need no unwrapping, but are noisy. What they leave is small enough to fit directly.
    weights = np.sqrt(np.nan_to_num(np.abs(product)))
    left = np.nan_to_num(np.angle(product * np.exp(-1j * rough)))
    line = np.stack([places, np.ones(len(places))], axis=1)
    return rough + line @ np.linalg.lstsq(line * weights[:, None], left * weights)[0]
