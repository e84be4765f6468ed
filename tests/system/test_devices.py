import json

import pytest
from torch.utils import backend_registration

from tests.forks import output_of

pytestmark = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="torch 2.9 cannot register a device that is written in Python",
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("elsewhere")
    output_of("tests.system.elsewhere", cwd=path)
    return path


def test_no_tensor_is_left_on_the_wrong_device(folder):
    faults = json.loads((folder / "faults.json").read_text())
    assert "two devices" in faults.pop("a planted mistake")
    assert "MPS has no float64" in faults.pop("mps: a planted double")
    assert "MPS has no aten._linalg_eigh" in faults.pop("mps: a planted eigh")
    assert not faults, "\n".join(faults.values())


def test_methods_leave_a_device_without_float64_with_one_line(folder):
    assert (folder / "log.txt").read_text().count("reconstructing on the CPU") == 1


def test_steps_do_not_wait_for_the_host_between_logging_steps(folder):
    reads = json.loads((folder / "reads.json").read_text())
    assert len(reads.pop("planted")) == 8
    stages_a_step = {"stagewise": 1, "end-to-end": 2}
    for name in ("unrolled ct", "unrolled mri", "cyclegan ct", "automap mri"):
        assert not reads[name][0], name
    for modality in ("ct", "mri"):
        for kind in ("dncnn", "unet", "completion", "enhancement", "image-cgan", *stages_a_step):
            *between, logged = reads[f"{kind} {modality}"]
            assert logged
            assert max(map(len, between)) <= (stages_a_step.get(kind, 0) if modality == "ct" else 0), between
