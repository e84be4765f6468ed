"""The one table that names the methods."""

from collections.abc import Mapping
from typing import Any

from lightning_recon.errors import require_choice
from lightning_recon.methods.auto import Auto
from lightning_recon.methods.base import Method
from lightning_recon.methods.direct import Fbp, ZeroFilled
from lightning_recon.methods.plug_and_play import PnpAdmm, PnpFista
from lightning_recon.methods.settings import configure
from lightning_recon.methods.sparse import Tv, Wavelet

METHODS: dict[str, type[Method]] = {
    "auto": Auto,
    "fbp": Fbp,
    "zero-filled": ZeroFilled,
    "tv": Tv,
    "wavelet": Wavelet,
    "pnp-admm": PnpAdmm,
    "pnp-fista": PnpFista,
}


def make_method(name: str, settings: Mapping[str, Any] | None = None) -> Method:
    require_choice("method", name, METHODS)
    return configure(name, METHODS[name], settings or {})


def name_of(method: Method) -> str:
    return next(name for name, kind in METHODS.items() if kind is type(method))
