from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from lightning_recon.cli import main

ROOT = Path(__file__).parents[1]
QUICK_FOLDERS = ("datamodules", "io", "preparation", "priors", "solvers", "stored")
settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """`make test` deals files out in this order. With quick ones last, its workers end together."""
    items.sort(key=lambda item: item.path.parent.name in QUICK_FOLDERS)


@pytest.fixture(scope="session")
def shared():
    """The real scans, which are not part of the repository."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the shared scans are absent")
    return folder


@pytest.fixture(scope="session", autouse=True)
def temporary_cache(tmp_path_factory):
    """Keeps tests, and the processes that they start, out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LIGHTNING_RECON_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.delenv("LIGHTNING_RECON_CACHE_GB", raising=False)
        yield


@pytest.fixture(scope="session", autouse=True)
def no_default_workers():
    """Tiny data load faster without workers. Tests that ask for some, and those in real processes, still have them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lightning_recon.datamodules.module.default_workers", lambda *_: 0)
        yield


@pytest.fixture(scope="session")
def configs():
    return ROOT / "configs"


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command that must succeed in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return printed.out

    return run


@pytest.fixture
def refused(tmp_path, monkeypatch, capsys):
    """Runs a command that must exit 2 with one line and leave the folder as it was. Returns the line."""
    monkeypatch.chdir(tmp_path)

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def run(*words):
        before = contents()
        capsys.readouterr()
        assert main([str(word) for word in words]) == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert contents() == before
        return line

    return run


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Parallel workers send their reports as UTF-8, and some tests log file names that are not."""
    report = yield
    report.sections = [
        (name, text.encode(errors="backslashreplace").decode()) for name, text in report.sections
    ]
    return report
