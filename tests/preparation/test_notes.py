"""What preparation finds is told once, and kept."""

from pathlib import Path

import numpy as np
import pytest

import lightning_recon as lr
from lightning_recon.cli import main
from lightning_recon.io.stored.result_file import read_record
from tests.objects import half_turn, phantom

ARGUMENTS = ["reconstruct", "a.npy", "-o", "out.h5", "--angles=0:180", "--center=auto"]


@pytest.fixture(autouse=True)
def sinograms(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", lr.ParallelBeam(24, half_turn(30), 48, center=25)(phantom(24).expand(2, 24, 24)))


def test_notes_reach_the_terminal_the_result_the_report_and_info(capsys):
    assert main([*ARGUMENTS, "--method=fbp", "--report=page.html"]) == 0
    notes, terminal = read_record(Path("out.h5"))["notes"], capsys.readouterr().err
    assert any("rotation axis is at column 2" in note for note in notes)
    assert main(["info", "out.h5"]) == 0
    info = capsys.readouterr().out
    for note in notes:
        assert terminal.count(note) == info.count(note) == Path("page.html").read_text().count(note) == 1


def test_notes_survive_python_and_a_scan_file(cli):
    scan = lr.load("a.npy", angles="0:180", rings=True)
    lr.save(scan, "scan.h5")
    assert "Stripes are removed" in cli("info", "scan.h5")
    lr.save(lr.reconstruct(lr.load("scan.h5"), "fbp"), "out.h5")
    assert read_record(Path("out.h5"))["notes"] == scan.origin["notes"]


@pytest.mark.parametrize("flag", ["--size=99999", "--method=zero-filled"], ids=["by preparation", "later"])
def test_a_refusal_comes_without_notes(capsys, flag):
    assert main([*ARGUMENTS, flag]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1
