"""Every method and training step on a pretend accelerator, which refuses what CUDA or Apple's MPS refuses.

Its tensors hold CPU values, but mix with no CPU tensor other than a number or an index, and give no NumPy
view. Registering it changes torch for good, so this runs in a process of its own.
"""

import json
import logging
import sys
import traceback
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

import lightning_recon as lr
from lightning_recon import modules
from lightning_recon.datamodules import MeasurementDataModule
from lightning_recon.datamodules.sampling import Sampling
from lightning_recon.datamodules.slices import Example
from lightning_recon.methods.adaptive import dip
from lightning_recon.methods.coil.field_fit import Rays
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.run import Run
from lightning_recon.methods.table import METHODS, make_method
from lightning_recon.networks.unrolled import UnrolledNet
from lightning_recon.physics.emission.simulation import EmissionProtocol
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.stream import ScanStream
from lightning_recon.pretrained.library import Library
from lightning_recon.pretrained.weights import Weights
from lightning_recon.solvers.history import History
from tests.objects import phantom, small_scan
from tests.system.training_elsewhere import reads_in_fit, trainings

aten = torch.ops.aten
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)

READS = (aten._local_scalar_dense, aten.equal, aten.allclose, aten.nonzero, aten.masked_select, aten._unique2)
"""These make the host wait for a value, or for the size of their result. So do masks and copies to the CPU."""
READS += (aten.unique_dim, aten.unique_consecutive, aten.bincount, aten.is_nonzero, aten._linalg_check_errors)
NOT_ON_MPS = ("eig", "svd", "qr", "lstsq", "pinv", "grid_sampler_2d_backward")
"""Parts of the names of operations that MPS lacks in torch 2.9. It has no complex `linalg` there either."""
reads, like_mps = [], False


def tensors_in(values):
    """Of an operation's arguments or results. This and `mapped` are far quicker than torch's general pytrees."""
    if isinstance(values, (list, tuple)):
        return [one for value in values for one in tensors_in(value)]
    return [values] if isinstance(values, torch.Tensor) else []


def mapped(change, values):
    if isinstance(values, (list, tuple)):
        return type(values)([mapped(change, value) for value in values])
    return change(values) if isinstance(values, torch.Tensor) else values


def near(tensor):
    return tensor.values_ if isinstance(tensor, Far) else tensor


def note_read(what):
    frames = traceback.StackSummary.extract(traceback.walk_stack(None), limit=12, lookup_lines=False)
    callers = (one for one in frames if one.filename != __file__ and "/torch/" not in one.filename)
    reads.append(f"{what} in {next((one.name for one in callers), 'torch')}")


@cache
def is_missing_on_mps(name):
    return any(f"_{part}" in f"_{name}" for part in NOT_ON_MPS)


def refuse_as_mps(function, tensors):
    if any(one.dtype in (torch.float64, torch.complex128) for one in tensors):
        raise TypeError(f"{function}: MPS has no float64")
    name = function.overloadpacket.__name__
    complex_algebra = "linalg" in name and "norm" not in name and any(one.is_complex() for one in tensors)
    if complex_algebra or is_missing_on_mps(name):
        raise NotImplementedError(f"MPS has no {function}")


def is_read(function, args, kwargs):
    """Whether an operation on a tensor of the accelerator brings something back to the host."""
    if function.overloadpacket in INDEXING:
        return any(isinstance(index, Far) and index.dtype == torch.bool for index in args[1])
    if function is aten.copy_.default:
        return not isinstance(args[0], Far)
    return function.overloadpacket in READS or (kwargs.get("device") or DEVICE).type == "cpu"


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
        note_read("numpy")
        return self.values_.numpy(force=True)

    def tolist(self):
        note_read("tolist")
        return self.values_.tolist()


class Strict(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = tensors_in([*args, *kwargs.values()])
        far = any(isinstance(one, Far) for one in tensors)
        if far and function is not aten.copy_.default:
            if function.overloadpacket in INDEXING and isinstance(args[0], Far):
                tensors = [one for one in args[2:] if isinstance(one, torch.Tensor)]
            if any(not isinstance(one, Far) and one.ndim for one in tensors):
                raise RuntimeError(f"{function} got tensors on two devices")
        if far and is_read(function, args, kwargs):
            note_read(function)
        if kwargs.get("device") is not None:
            far, kwargs["device"] = kwargs["device"].type == DEVICE.type, torch.device("cpu")
        owners = {id(near(one)): one for one in tensors_in(args)} if function._schema.is_mutable else {}
        result = function(*mapped(near, args), **{key: mapped(near, value) for key, value in kwargs.items()})

        if like_mps and far:
            made = [] if function is aten.copy_.default else tensors_in(result)
            held = [one for one in tensors if isinstance(one, Far)]
            refuse_as_mps(function, held + made)

        def placed(one):
            if id(one) in owners:
                return owners[id(one)]
            return Far(one) if far else one

        return mapped(placed, result)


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
    yield "auto radial", lambda: lr.reconstruct(small_scan("radial", phantom(24)).to(DEVICE)).image
    for kind in ("poisson", "mri"):
        scan = small_scan(kind, phantom(24))
        yield (
            f"uncertainty {kind}",
            lambda s=scan: lr.reconstruct(s.to(DEVICE), "tv", uncertainty=True).uncertainty,
        )
    for kind in ("pet", "spect"):
        counts = EmissionProtocol(kind, 32).measure(phantom(16), Frame(), 0)
        for name in ("auto", "mlem", "fbp", "tv"):
            yield f"{name} {kind}", lambda s=counts, n=name: lr.reconstruct(s.to(DEVICE), n).image
    Path("varnet.safetensors").write_bytes(
        Weights.of(UnrolledNet(1, "varnet", 1), "varnet", "ct", {}).to_bytes()
    )
    yield (
        "unrolled",
        lambda: lr.reconstruct(small_scan("poisson", image).to(DEVICE), weights="varnet.safetensors").image,
    )
    for name, method in METHODS.items():
        if name in (
            "mlem",
            "unrolled",
            "automap",
            "cyclegan",
        ):  # They need counts, or weights that do not ship.
            continue
        settings = {key: 2 for key in ("iterations", "steps") if key in method.__dataclass_fields__}
        settings |= {"prior": "prior.npy"} if name == "piccs" else {}
        kinds = {"ct": ["poisson"], "mri": ["mri", "coils"], "image": ["blur"]}
        for kind in (kind for modality in method.operators.modalities for kind in kinds[modality]):
            if kind != "coils" or name in ("auto", "sense", "hankel", "lowrank-sparse", "pnp-mbir", "dipiir"):
                is_dynamic = name in ("lowrank-sparse", "online-dictionary")
                scan = small_scan(kind, image.expand(2, -1, -1) if is_dynamic else image)
                if method.operators.lack(scan.operator) is not None:
                    continue
                yield (
                    f"{name} {kind}",
                    lambda s=scan, n=name, k=settings: lr.reconstruct(s.to(DEVICE), n, k).image,
                )


def module_jobs():
    for modality in ("ct", "mri"):
        domain = "sinogram" if modality == "ct" else "kspace"
        image = phantom(32) + (0j if modality == "mri" else 0)
        example = Example(image, None, modality, Sampling(views=20, arc=100), Frame(), 0)
        sparse = Example(image, None, modality, Sampling(views=20), Frame(), 0)
        for name, module in {
            "dncnn": modules.DnCNNModule(modality, patch_size=16),
            "unet": modules.UNetModule(modality, patch_size=16),
            "transform": modules.TransformModule(modality, 2, 3),
            "stagewise": modules.CascadeModule(modality, widths=(16,), stages=3, patch_size=16),
            "end-to-end": modules.CascadeModule(modality, "end-to-end", (16,), 3),
            "completion": modules.CganModule(domain, modality=modality),
            "enhancement": modules.CganModule(domain, "enhancement", modality),
            "image-cgan": modules.CganModule("image", modality=modality),
        }.items():
            # For a wedge the cascade starts from a long run of TV, which is slow on this device.
            one = sparse if isinstance(module, modules.CascadeModule) else example
            yield f"fit {name} {modality}", lambda m=module, e=one: step(m.to(DEVICE), [e.to(DEVICE)])

    yield "fit field", fit_field
    for kind in ("parallel", "mri"):
        yield f"fit self-supervised {kind}", partial(fit_without_references, kind)


def fit_without_references(kind):
    lr.save(small_scan(kind, phantom(32 if kind == "parallel" else 64)), f"{kind}.h5")
    data = MeasurementDataModule(f"{kind}.h5", strip_rows=8)
    (example,) = next(iter(data.train_dataloader()))
    loss = modules.SelfSupervisedModule(data.modality).to(DEVICE)._loss(example.to(DEVICE))
    loss.backward()
    return loss


def fit_field():
    module = modules.CoilModule().to(DEVICE)
    module.rays = Rays(Problem.of(small_scan("parallel", phantom(32))), module.network)
    return step(module, torch.arange(64).to(DEVICE))


class Weighted(lr.Operator):
    """A user's operator, with a buffer and a plain tensor on the accelerator."""

    image_shape = data_shape = (16, 16)

    def __init__(self):
        super().__init__()
        self.register_buffer("rows", torch.linspace(1, 2, 16, device=DEVICE)[:, None])
        self.columns = torch.linspace(1, 2, 16, device=DEVICE)

    def forward(self, image):
        return image * self.rows * self.columns

    adjoint = forward


def own_operator():
    operator = Weighted()
    result = lr.reconstruct(lr.Scan(operator(phantom(16).to(DEVICE)), operator), "tv")
    assert result.fit is not None
    assert operator.rows.device == operator.columns.device == DEVICE
    return result.image


def mps_jobs(counts):
    def coils():
        scan = small_scan("coils", phantom(48))
        image = lr.reconstruct(scan.to(DEVICE), "sense").image
        torch.testing.assert_close(image.cpu(), lr.reconstruct(scan, "sense").image)
        return image

    def volume():
        """As `predict` and `reconstruct --device` run."""
        job = Run(make_method("tv"), ScanStream.of(small_scan("poisson", phantom(32))), Library(), DEVICE)
        assert len(list(job.output().pages)) == 1
        assert job.fit.level

    def train(name, module, examples):
        counts[name] = reads_in_fit(module, examples, DEVICE, reads)

    def planted_reads():
        reads.clear()
        x = torch.ones(3).to(DEVICE)
        _ = (
            x[0].item(),
            float(x[0]),
            bool(x[0]),
            x.tolist(),
            x.cpu(),
            x.nonzero(),
            x[x > 0],
            x.numpy(force=True),
        )
        counts["planted"] = list(reads)

    yield "a planted double", lambda: torch.ones(3).to(DEVICE).double()
    yield "a planted eigh", lambda: torch.linalg.eigh(torch.eye(3).to(DEVICE))
    yield from {"reads": planted_reads, "coils": coils, "volume": volume}.items()
    yield from {"own operator": own_operator, "fit field": fit_field}.items()
    for name, module, examples in trainings():
        yield f"train {name}", partial(train, name, module, examples)


def attempt(jobs, faults, prefix=""):
    for name, job in jobs:
        if all(word in prefix + name for word in sys.argv[1:]):
            try:
                with Literals(), Strict():
                    result = job()
                    assert result is None or result.device == DEVICE
            except Exception:
                faults[prefix + name] = traceback.format_exc()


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
    attempt([mistake, *method_jobs(), ("own operator", own_operator), *module_jobs()], faults)
    counts, like_mps = {}, True
    logging.getLogger("lightning_recon").addHandler(logging.FileHandler("log.txt"))
    attempt(mps_jobs(counts), faults, "mps: ")
    Path("faults.json").write_text(json.dumps(faults))
    Path("reads.json").write_text(json.dumps(counts))
