"""What a method needs of an operator."""

from dataclasses import dataclass

from lightning_recon.physics.blur import Blur
from lightning_recon.physics.ct.cone.beam import ConeBeam
from lightning_recon.physics.ct.fan import FanBeam
from lightning_recon.physics.ct.parallel import ParallelBeam
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.emission.pet import Pet
from lightning_recon.physics.emission.spect import Spect
from lightning_recon.physics.emission.transform import EmissionTransform
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.mri.non_cartesian import NonCartesianFourier
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.scan import modality_of

ALL_MODALITIES = ("ct", "mri", "image")


@dataclass(frozen=True)
class OperatorNeeds:
    """The operators that a method runs on.

    Attributes:
        wanted: the same in words, for a message.
        volumes: whether the image may be 3-D.
        label: what `lightning-recon methods` calls such scans, where the modalities do not say.
    """

    wanted: str
    modalities: tuple[str, ...] = ALL_MODALITIES
    classes: tuple[type[Operator], ...] = (Operator,)
    volumes: bool = False
    label: str | None = None

    def lack(self, operator: Operator) -> str | None:
        """Return what `operator` lacks, or `None` if it will do."""
        if modality_of(operator) not in self.modalities or not isinstance(operator, self.classes):
            return self.wanted
        return None if self.volumes or len(operator.image_shape) == 2 else "2-D images"


ANY_OPERATOR = OperatorNeeds("an operator", volumes=True)
ANY_2D_OPERATOR = OperatorNeeds("an operator")
CT_OR_MRI = OperatorNeeds("a CT or MRI operator, because its network is trained on those", ("ct", "mri"))
CT_DATA = OperatorNeeds("CT's line integrals", ("ct",), volumes=True)
CT_RAYS = OperatorNeeds("the rays of a ParallelBeam or FanBeam", ("ct",), (RayTransform,))
CONE_RAYS = OperatorNeeds("the rays of a ConeBeam", ("ct",), (ConeBeam,), volumes=True)
EMISSION = OperatorNeeds("the counts of a Pet or Spect", ("image",), (EmissionTransform,))
ANY_RAYS = OperatorNeeds(
    "the rays of a ParallelBeam, FanBeam, ConeBeam, Pet or Spect",
    ("ct", "image"),
    (RayTransform, ConeBeam, EmissionTransform),
    volumes=True,
    label="CT/PET",
)
NON_NEGATIVE = OperatorNeeds(
    "counts, which are real and not negative", ("ct", "image"), volumes=True, label="counts"
)
MRI_DATA = OperatorNeeds("MRI's k-space", ("mri",), volumes=True)
CARTESIAN_KSPACE = OperatorNeeds("the k-space of a CartesianFourier or Sense", ("mri",), (CartesianFourier,))
KSPACE = OperatorNeeds(
    "the k-space of a CartesianFourier, Sense or NonCartesianFourier",
    ("mri",),
    (CartesianFourier, NonCartesianFourier),
)
COMPLETABLE = OperatorNeeds("CT views or k-space to fill in", ("ct", "mri"), (RayTransform, CartesianFourier))
COMPLETABLE_OR_BLUR = OperatorNeeds(
    "CT views, k-space or a Blur's image to fill in", classes=(*COMPLETABLE.classes, Blur)
)


def has_view_subsets(operator: Operator) -> bool:
    """Whether it is one of our beams, whose `with_angles` gives some of its views. A subclass's may not."""
    return type(operator) in (ParallelBeam, FanBeam, ConeBeam, Pet, Spect)


def is_built_in_ct(operator: Operator) -> bool:
    """Whether it is a plain parallel or fan beam. A user's operator may not be safe to call from several threads."""
    return type(operator) in (ParallelBeam, FanBeam)
