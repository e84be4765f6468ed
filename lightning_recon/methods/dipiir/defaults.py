"""The fitted constants of DIPIIR and its baselines."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Defaults:
    """Fitted on training images. Levels are the image network's noise level, over the brightness.

    Attributes:
        weight: of the image prior, over the noise variance.
        first_level: to start from, given a direct image and given one from completed data.
        last_level: the least to end at.
        postprocess_level: for one pass over a direct image, and over one from completed data.
        data_weight: how hard a data agent pulls, against the image agent.
        enhancement_step: the share of the data network's change that is taken each time. A cGAN is trained
            for one step, and overshoots when repeated.
        data_networks: whether the missing data have cGANs of their own. If not, the image network serves.
        starts_from_tv: for `pnp-mbir`, which would otherwise spend its iterations on the coarsest artefacts.
    """

    weight: float
    first_level: tuple[float, float]
    last_level: float
    postprocess_level: tuple[float, float]
    iterations: int
    data_weight: float = 0.1
    enhancement_step: float = 0.4
    data_networks: bool = True
    starts_from_tv: bool = True


DEFAULTS = {
    "ct": Defaults(0.35, (0.3, 0.1), 0.05, (0.3, 0.15), 16),
    "mri": Defaults(0.7, (0.4, 0.2), 0.03, (0.2, 0.1), 28),
    "image": Defaults(
        0.5,
        (0.2, 0.2),
        0.03,
        (0.05, 0.05),
        20,
        enhancement_step=1.0,
        data_networks=False,
        starts_from_tv=False,
    ),
}
