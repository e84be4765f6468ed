"""Every method and training step on a pretend accelerator, which refuses what CUDA refuses.

Its tensors hold CPU values, but mix with no CPU tensor other than a number or an index, and give no NumPy
view. Registering it changes torch for good, so this runs in a process of its own.
"""

import json
import sys
import traceback
from pathlib import Path

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

import lightning_recon as lr
from lightning_recon import modules
from lightning_recon.datamodules.sampling import Sampling
from lightning_recon.datamodules.slices import Example
from lightning_recon.methods.adaptive import dip
from lightning_recon.methods.coil.field_fit import Rays
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.table import METHODS
from lightning_recon.physics.scan import Frame
from lightning_recon.solvers.history import History
from tests.objects import phantom, small_scan

aten = torch.ops.aten
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


class Backend(_DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


_setup_privateuseone_for_python_backend("elsewhere", Backend())
DEVICE = torch.device("elsewhere:0")


class Far(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        self = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device=DEVICE
        )
        self.values_ = values
        return self

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return Strict.__torch_dispatch__(None, function, types, args, kwargs)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("a tensor on an accelerator has no NumPy view")
        return self.values_.numpy(force=True)

    def tolist(self):
        return self.values_.tolist()


class Strict(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [one for one in tree_leaves((args, kwargs)) if isinstance(one, torch.Tensor)]
        far = any(isinstance(one, Far) for one in tensors)
        if far and function is not aten.copy_.default:
            if function.overloadpacket in INDEXING and isinstance(args[0], Far):
                tensors = [one for one in args[2:] if isinstance(one, torch.Tensor)]
            if any(not isinstance(one, Far) and one.ndim for one in tensors):
                raise RuntimeError(f"{function} got tensors on two devices")
        if kwargs.get("device") is not None:
            far, kwargs["device"] = kwargs["device"].type == DEVICE.type, torch.device("cpu")
        owners = {id(one.values_ if isinstance(one, Far) else one): one for one in tree_leaves(args)}
        near_args, near_kwargs = tree_map(
            lambda one: one.values_ if isinstance(one, Far) else one, (args, kwargs)
        )
        result = function(*near_args, **near_kwargs)

        def placed(one):
            if not isinstance(one, torch.Tensor):
                return one
            if function._schema.is_mutable and id(one) in owners:
                return owners[id(one)]
            return Far(one) if far else one

        return tree_map(placed, result)


class Literals(torch.overrides.TorchFunctionMode):
    """Tensors made from Python values do not pass through `Strict`."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor:
            return torch.tensor(args[1], **{"dtype": args[0].dtype} | kwargs).to(args[0].device)
        if function in (torch.tensor, torch.as_tensor) and (device := kwargs.pop("device", None)):
            return function(*args, **kwargs).to(device)
        return function(*args, **kwargs)


def method_jobs():
    image = phantom(48)
    np.save("prior.npy", image)
    for name, method in METHODS.items():
        settings = {key: 2 for key in ("iterations", "steps") if key in method.__dataclass_fields__}
        settings |= {"prior": "prior.npy"} if name == "piccs" else {}
        kinds = {"ct": ["poisson"], "mri": ["mri", "coils"], "image": ["blur"]}
        for kind in (kind for modality in method.operators.modalities for kind in kinds[modality]):
            if kind != "coils" or name in ("auto", "sense", "hankel", "lowrank-sparse", "pnp-mbir"):
                scan = small_scan(kind, image.expand(2, -1, -1) if name == "lowrank-sparse" else image)
                yield (
                    f"{name} {kind}",
                    lambda s=scan, n=name, k=settings: lr.reconstruct(s.to(DEVICE), n, k).image,
                )


def module_jobs():
    for modality in ("ct", "mri"):
        domain = "sinogram" if modality == "ct" else "kspace"
        image = phantom(32) + (0j if modality == "mri" else 0)
        example = Example(image, None, modality, Sampling(views=20, arc=100), Frame(), 0)
        for name, module in {
            "dncnn": modules.DnCNNModule(modality, patch_size=16),
            "unet": modules.UNetModule(modality, patch_size=16),
            "transform": modules.TransformModule(modality, 2, 3),
            "stagewise": modules.CascadeModule(modality, widths=(16,), patch_size=16),
            "end-to-end": modules.CascadeModule(modality, "end-to-end", (16,), 4),
            "completion": modules.CganModule(domain, modality=modality),
            "enhancement": modules.CganModule(domain, "enhancement", modality),
            "image-cgan": modules.CganModule("image", modality=modality),
        }.items():
            yield f"fit {name} {modality}", lambda m=module, e=example: step(m.to(DEVICE), [e.to(DEVICE)])

    def field():
        module = modules.CoilModule().to(DEVICE)
        module.rays = Rays(Problem.of(small_scan("parallel", phantom(32))), module.network)
        return step(module, torch.arange(64).to(DEVICE))

    yield "fit field", field


def step(module, batch):
    module.log = module.log_dict = lambda *args, **kwargs: None
    loss = module.training_step(batch, 0)
    loss.backward()
    module.configure_optimizers().step()
    with torch.no_grad():
        module.validation_step(batch, 0)
    return loss


if __name__ == "__main__":
    converged = History.converged  # Every iteration of a solver does the same, so two will do.
    History.converged = lambda self, *a, **k: converged(self, *a, **k) or len(self.series["change"]) > 1
    dip._WARM_UP["ct"] = 1
    torch.__future__.set_swap_module_params_on_conversion(True)
    faults, mistake = {}, ("a planted mistake", lambda: torch.ones(3).to(DEVICE) + torch.ones(3))
    for name, job in [mistake, *method_jobs(), *module_jobs()]:
        if all(word in name for word in sys.argv[1:]):
            try:
                with Literals(), Strict():
                    assert job().device == DEVICE
            except Exception:
                faults[name] = traceback.format_exc()
    Path("faults.json").write_text(json.dumps(faults))
