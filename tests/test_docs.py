"""The docs' examples run, and their links and lists are true."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import lightning_recon as lr
from lightning_recon.methods.table import METHODS
from lightning_recon.pretrained.library import SHIPPED
from tests.objects import error, half_turn, phantom, small_scan

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), SHIPPED / "README.md"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.filterwarnings(
    "ignore:.*does not have many workers", "ignore:.*LeafSpec", "ignore:.*logging interval"
)
def test_python_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for block in blocks("docs/python.md", "python"):
        exec(block, scope)
    assert scope["result"].image.shape == (2, 128, 128)


@pytest.mark.filterwarnings(
    "ignore:.*does not have many workers", "ignore:.*LeafSpec", "ignore:.*logging interval"
)
def test_extending_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    operator, denoiser, network = scopes = [{}, {}, {}]
    for block, scope in zip(blocks("docs/extending.md", "python"), scopes, strict=True):
        exec(block, scope)
    truth = operator["truth"]
    assert error(operator["inpainted"], truth) < 0.8 * error(truth * operator["kept"], truth)
    assert error(denoiser["denoised"], truth) < 0.6 * error(
        denoiser["beam"].fbp(denoiser["scan"].data), truth
    )
    assert network["result"].image.shape == truth.shape
    assert network["result"].settings["unet"].startswith("run")


def test_extending_commands(cli):
    Path("mine.yaml").write_text(*blocks("docs/extending.md", "yaml"))
    Path("images").mkdir()
    for seed in range(2):
        np.save(f"images/{seed}.npy", phantom(32, seed))
    lr.save(small_scan("parallel", phantom(32)), "scan.h5")
    for line in blocks("docs/extending.md", "sh")[0].replace("\\\n", "").splitlines():
        cli(*shlex.split(line)[1:])
    cli("convert", "outputs/scan.h5", "-o", "predicted.npy")
    assert np.array_equal(np.load("image.npy"), np.load("predicted.npy"))


def test_cone_beam_example():
    scope = {}
    exec(*blocks("docs/cone-beam.md", "python"), scope)
    assert error(scope["volume"], scope["cube"]) < 0.25


def test_the_example_method_works(monkeypatch):
    scope = {"__name__": __name__}
    exec(*blocks("docs/architecture.md", "python"), scope)
    monkeypatch.setitem(METHODS, "ridge", scope["Ridge"])
    assert error(lr.reconstruct(small_scan("fan", phantom(48)), "ridge").image, phantom(48)) < 0.25


def test_readme_examples(cli):
    """Scan files stand in for the scanners' own, whose readers have tests of their own."""
    image = phantom(48)
    lr.save(small_scan("parallel", image), "tooth.h5")
    lr.save(small_scan("mri", image), "gre.h5")
    np.save("sinogram.npy", lr.ParallelBeam(48, half_turn(30))(image))
    for line in blocks("README.md", "sh")[0].replace("gre.dat", "gre.h5").splitlines():
        cli(*shlex.split(line, comments=True)[1:])
    assert error(np.load("image.npy"), image) < 0.2
    assert all(Path(name).exists() for name in ("tooth.png", "gre.nii.gz", "gre.html"))


def test_command_examples(cli):
    np.save("images.npy", phantom(48))
    printed = [cli(*shlex.split(line)[1:]) for line in blocks("docs/simulating.md", "sh")[-1].splitlines()]
    assert "SNR" in printed[-1]


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_lines_outside_tables_wrap_at_120(page):
    assert [line for line in page.read_text("utf-8").splitlines() if len(line) > 120 and line[0] != "|"] == []


def test_the_readme_lists_every_page():
    text = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in text] == []


def test_every_method_is_described():
    text = (ROOT / "docs/methods.md").read_text("utf-8")
    assert [name for name in METHODS if f"`{name}`" not in text] == []


def test_shipped_weights_have_cards_and_stay_small():
    files, cards = list(SHIPPED.glob("*.safetensors")), (SHIPPED / "README.md").read_text("utf-8")
    assert [path.stem for path in files if f"`{path.stem}`" not in cards] == []
    assert 0 < sum(path.stat().st_size for path in files) < 40e6
