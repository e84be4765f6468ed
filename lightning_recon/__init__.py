"""CT, MRI, PET and SPECT reconstruction: a `Scan` goes in, a `Reconstruction` comes out."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names resolve on first use, so that importing the package loads neither torch nor Lightning.
_HOMES = {
    "Blur": "physics.blur",
    "CartesianFourier": "physics.mri.cartesian",
    "ConeBeam": "physics.ct.cone.beam",
    "FanBeam": "physics.ct.fan",
    "InputError": "errors",
    "NonCartesianFourier": "physics.mri.non_cartesian",
    "Operator": "physics.operator",
    "ParallelBeam": "physics.ct.parallel",
    "Pet": "physics.emission.pet",
    "PoorFit": "errors",
    "Reconstruction": "physics.scan",
    "Scan": "physics.scan",
    "Sense": "physics.mri.sense",
    "Spect": "physics.emission.spect",
    "load": "preparation.loading",
    "check_operator": "physics.checks",
    "load_field": "methods.coil.field_fit",
    "reconstruct": "methods.run",
    "save": "io.writers",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
