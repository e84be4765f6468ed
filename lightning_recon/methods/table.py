"""The one table that names the methods."""

from collections.abc import Mapping
from typing import Any

from lightning_recon.errors import InputError, require_choice
from lightning_recon.methods.adaptive.dictionary import DictionaryMethod
from lightning_recon.methods.adaptive.dip import Dip
from lightning_recon.methods.adaptive.fixed_basis import Pano, Pbdw
from lightning_recon.methods.adaptive.online_dictionary import OnlineDictionaryMethod
from lightning_recon.methods.adaptive.strollr import Strollr
from lightning_recon.methods.adaptive.transform import Transform
from lightning_recon.methods.analytic.direct import Fbp, ZeroFilled
from lightning_recon.methods.auto.method import Auto
from lightning_recon.methods.base import Method
from lightning_recon.methods.coil.methods import CoilFbp, CoilPnp, CoilRed, CoilTv, CoilUnet
from lightning_recon.methods.dipiir.completion import Completion
from lightning_recon.methods.dipiir.equilibrium import Dice, Dipiir, DipiirExplicit, PnpMbir
from lightning_recon.methods.emission.mlem import Mlem
from lightning_recon.methods.learned.automap import Automap
from lightning_recon.methods.learned.cascade import Cascade
from lightning_recon.methods.learned.cyclegan import CycleGan
from lightning_recon.methods.learned.diffpir import DiffPir
from lightning_recon.methods.learned.plug_and_play import PnpAdmm, PnpFista, Red
from lightning_recon.methods.learned.unet import Unet
from lightning_recon.methods.learned.unrolled import Unrolled
from lightning_recon.methods.regularised.hankel import Hankel
from lightning_recon.methods.regularised.lowrank_sparse import LowRankSparse
from lightning_recon.methods.regularised.piccs import Piccs
from lightning_recon.methods.regularised.pwls import Pwls
from lightning_recon.methods.regularised.sense import SenseMethod
from lightning_recon.methods.regularised.tv import Tv
from lightning_recon.methods.regularised.wavelet import Wavelet
from lightning_recon.methods.settings import configure
from lightning_recon.physics.operator import Operator

METHODS: dict[str, type[Method]] = {
    "auto": Auto,
    "fbp": Fbp,
    "zero-filled": ZeroFilled,
    "sense": SenseMethod,
    "tv": Tv,
    "wavelet": Wavelet,
    "unet": Unet,
    "pnp-admm": PnpAdmm,
    "pnp-fista": PnpFista,
    "red": Red,
    "diffpir": DiffPir,
    "cascade": Cascade,
    "coil-fbp": CoilFbp,
    "coil-tv": CoilTv,
    "coil-red": CoilRed,
    "coil-pnp": CoilPnp,
    "coil-unet": CoilUnet,
    "completion": Completion,
    "pnp-mbir": PnpMbir,
    "dice": Dice,
    "dipiir-explicit": DipiirExplicit,
    "dipiir": Dipiir,
    "pwls": Pwls,
    "mlem": Mlem,
    "piccs": Piccs,
    "dictionary": DictionaryMethod,
    "transform": Transform,
    "pbdw": Pbdw,
    "pano": Pano,
    "strollr": Strollr,
    "lowrank-sparse": LowRankSparse,
    "online-dictionary": OnlineDictionaryMethod,
    "hankel": Hankel,
    "dip": Dip,
    "unrolled": Unrolled,
    "automap": Automap,
    "cyclegan": CycleGan,
}


def make_method(name: str, settings: Mapping[str, Any] | None = None) -> Method:
    require_choice("method", name, METHODS)
    return configure(name, METHODS[name], settings or {})


def require_usable(method: Method, operator: Operator) -> None:
    """Refuse an operator that lacks what `method` needs, and name the methods that can use it."""
    if (lack := method.operators.lack(operator)) is not None:
        usable = ", ".join(name for name, kind in METHODS.items() if kind.operators.lack(operator) is None)
        raise InputError(
            f"{name_of(method)} does not apply to {type(operator).__name__}: it needs {lack}; choose from {usable}"
        )


def name_of(method: Method) -> str:
    return next(name for name, kind in METHODS.items() if kind is type(method))
