import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import lightning_recon as lr
from lightning_recon.io.images.opening import open_images


def sizes_of(name):
    sizes = [int(word) for word in Path(f"{name}.hdr").read_text().splitlines()[1].split()]
    return {dimension: size for dimension, size in enumerate(sizes) if size > 1}


def values_of(name):
    return np.fromfile(f"{name}.cfl", "<c8")


def noise(shape):
    return (np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]).astype("<c8")


def write_kspace(sizes):
    shape = [sizes.get(dimension, 1) for dimension in range(16)]
    Path("k.hdr").write_text(f"# Dimensions\n{' '.join(map(str, shape))}\n")
    noise(shape).tofile("k.cfl")


@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
@pytest.mark.parametrize(
    "sizes",
    [
        {0: 12, 1: 9, 3: 2},
        {1: 12, 2: 9, 3: 2},
        {0: 12, 2: 9},
        {0: 5, 1: 12, 2: 9, 3: 2},
        {0: 4, 1: 12, 2: 9, 3: 2, 10: 3},
        {0: 12, 1: 9, 3: 2, 10: 3, 13: 2},
        {0: 12, 1: 9, 3: 2, 5: 3},
    ],
    ids=str,
)
def test_the_image_lines_up_with_barts_own(cli, sizes):
    write_kspace(sizes)
    for command in ("bart fft -u -i 7 k coils", "bart rss 8 coils theirs"):
        subprocess.run(command.split(), check=True)
    cli("reconstruct", "k.cfl", "-o", "ours.cfl", "--method=zero-filled")
    lr.save(lr.reconstruct(lr.load("k.cfl"), "zero-filled"), "saved.cfl")
    for name in ("ours", "saved"):
        assert sizes_of(name) == sizes_of("theirs")
        assert np.allclose(abs(values_of(name)), abs(values_of("theirs")), atol=1e-4)
    cli("reconstruct", "k.cfl", "-o", "ours.npy", "--method=zero-filled")
    assert np.allclose(abs(open_images(Path("ours.cfl")).read()), np.load("ours.npy"), atol=1e-5)


def test_named_axes_take_barts_dimensions(cli):
    np.save("k.npy", noise((3, 2, 12, 9)))
    for output in ("a.cfl", "a.npy"):
        cli("reconstruct", "k.npy", "-o", output, "--axes=time,slice,y,x", "--method=zero-filled")
    assert sizes_of("a") == {0: 12, 1: 9, 10: 3, 13: 2}
    assert np.allclose(abs(values_of("a")), np.load("a.npy").transpose(2, 3, 0, 1).ravel("F"), atol=1e-5)


def test_convert_keeps_a_bart_files_dimensions(cli):
    write_kspace({0: 4, 1: 6, 2: 5, 3: 2, 10: 3})
    cli("convert", "k.cfl", "-o", "copy.cfl")
    assert sizes_of("copy") == sizes_of("k")
    assert np.array_equal(values_of("copy"), values_of("k"))
