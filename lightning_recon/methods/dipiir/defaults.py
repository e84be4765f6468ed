"""The constants of DIPIIR and its baselines: fitted ones, and the paper's."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class AgentWeights:
    """The mu of equation 4, up to a common factor."""

    sensor: float
    image: float
    data: float


_FITTED_WEIGHTS = AgentWeights(1.0, 1.0, 0.5)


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
        completion_step: the share of the way to the completed data that the explicit data agent goes. In
            equation 7 it is 1 / (1 + lambda_d).
        cg_steps: the most that the sensor agent takes in a call.
        sharpens_wedge: whether a few TV steps follow the first image of a limited-angle scan.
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
    completion_step: float = 0.01
    agent_weights: AgentWeights = _FITTED_WEIGHTS
    rho: float = 0.5
    cg_steps: int = 3
    sharpens_wedge: bool = True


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

_PAPER_LEVELS = {"ct": 0.2, "mri": 0.15}
"""The one level of the paper's image agent. It sets lambda_s, whose published values belong to the scale of the
paper's operators, and is fitted on training images."""


def _paper(modality: str, weights: AgentWeights, rho: float, lambda_d: float) -> Defaults:
    """Return the constants of the paper's section VI."""
    level = _PAPER_LEVELS[modality]
    return replace(
        DEFAULTS[modality],
        agent_weights=weights,
        rho=rho,
        iterations=4,
        cg_steps=20,
        enhancement_step=1.0,
        completion_step=1 / (1 + lambda_d),
        sharpens_wedge=False,
        first_level=(level, level),
        last_level=level,
    )


PAPER_IMPLICIT = {
    "ct": _paper("ct", AgentWeights(0.65, 0.15, 0.2), rho=0.35, lambda_d=3.33),
    "mri": _paper("mri", AgentWeights(0.45, 0.35, 0.2), rho=0.45, lambda_d=1.0),
}
PAPER_EXPLICIT = {
    "ct": _paper("ct", AgentWeights(0.6, 0.2, 0.2), rho=0.5, lambda_d=2.0),
    "mri": _paper("mri", AgentWeights(0.45, 0.35, 0.2), rho=0.45, lambda_d=1.0),
}
