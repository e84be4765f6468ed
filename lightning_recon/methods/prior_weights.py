"""The law that the default weights of l1 penalties follow."""

GENERAL_TV_LAW = (0.7, 1.1)
"""Factor and power of total variation's weight for an operator that is neither CT nor MRI."""


def power_law_weight(factor: float, power: float, noise: float, gain: float, brightness: float) -> float:
    """Return factor * gain * brightness * (a pixel's relative noise) ** power.

    That follows any scaling of the data or the operator. Each method fits its two constants on training images.
    """
    return factor * gain * brightness * (noise / (gain**0.5 * brightness)) ** power
