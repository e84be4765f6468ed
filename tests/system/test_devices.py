import json

from tests.processes import python


def test_no_tensor_is_left_on_the_wrong_device(tmp_path):
    python("-m", "tests.system.elsewhere", cwd=tmp_path)
    faults = json.loads((tmp_path / "faults.json").read_text())
    assert "two devices" in faults.pop("a planted mistake")
    assert not faults, "\n".join(faults.values())
