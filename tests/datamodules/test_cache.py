import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import lightning_recon as lr
from lightning_recon.datamodules.cache import DiskCache


@pytest.fixture
def source(tmp_path):
    (tmp_path / "series").mkdir()
    (tmp_path / "series/scan").write_text("one")
    return tmp_path / "series/scan"


def kept(cache, source, key, value):
    """The value of the array that the cache gives, when making it anew would give `value`."""
    return cache.array(source, key, lambda: np.full(1000, value, np.uint8))[-1]


@pytest.mark.parametrize("folder", [False, True])
def test_an_array_is_kept_until_its_source_changes(tmp_path, source, folder):
    cache, named = DiskCache(tmp_path / "cache", 10**6), source.parent if folder else source
    assert [kept(cache, named, key, n) for n, key in enumerate("aba")] == [0, 1, 0]
    source.write_text("other")
    assert kept(cache, named, "a", 7) == 7


def test_changing_a_returned_array_leaves_the_entry(tmp_path, source):
    cache = DiskCache(tmp_path / "cache", 10**6)
    kept(cache, source, "a", 1)
    cache.array(source, "a", None)[:] = 9
    assert kept(cache, source, "a", 2) == 1


def test_the_limit_removes_what_was_used_longest_ago_and_nothing_foreign(tmp_path, source):
    cache, own = DiskCache(tmp_path, 2500), tmp_path / "own.npy"
    np.save(own, np.zeros(5000))
    for key in "ab":
        kept(cache, source, key, 1)
    for path in tmp_path.glob("*.npy"):
        os.utime(path, (1, 1))
    assert [kept(cache, source, key, 2) for key in "ac"] == [1, 2]
    assert (len(list(tmp_path.glob("*.cached.*"))), own.exists()) == (2, True)
    assert [kept(cache, source, key, 3) for key in "acb"] == [1, 2, 3]


@pytest.mark.parametrize("length", [0, 40, 500])
def test_a_damaged_entry_is_made_again(tmp_path, source, length):
    cache = DiskCache(tmp_path / "cache", 10**6)
    kept(cache, source, "a", 1)
    os.truncate(next(cache.folder.iterdir()), length)
    assert [kept(cache, source, "a", n) for n in (2, 3)] == [2, 2]


def test_work_goes_on_without_a_writable_folder(source):
    assert [kept(DiskCache(source / "cache", 10**6), source, "a", n) for n in (1, 2)] == [1, 2]


def test_simultaneous_users_see_only_whole_arrays(tmp_path, source):
    def fetch(number):
        cache, value = DiskCache(tmp_path / "cache", 500_000), number // 4 % 5
        return (cache.array(source, str(value), lambda: np.full(200_000, value, np.uint8)) == value).sum()

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(fetch, range(40))) == {200_000}
    assert not list((tmp_path / "cache").glob("*.draft"))


def test_the_environment_moves_and_limits_the_cache(tmp_path, source, monkeypatch):
    monkeypatch.delenv("LIGHTNING_RECON_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert DiskCache.of_user().folder == tmp_path / "lightning-recon/arrays"
    monkeypatch.setenv("LIGHTNING_RECON_CACHE", str(tmp_path / "moved"))
    monkeypatch.setenv("LIGHTNING_RECON_CACHE_GB", "0")
    assert DiskCache.of_user() == DiskCache(tmp_path / "moved", 0)
    kept(DiskCache.of_user(), source, "a", 1)
    assert not (tmp_path / "moved").exists()
    monkeypatch.setenv("LIGHTNING_RECON_CACHE_GB", "plenty")
    with pytest.raises(lr.InputError, match="gigabytes"):
        DiskCache.of_user()
