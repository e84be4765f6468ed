import base64
import json
import os
import re
import shutil
import subprocess
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch

import lightning_recon as lr
from tests.objects import phantom, small_scan

IMAGES = torch.stack([phantom(48), torch.zeros(48, 48), 2 * phantom(48, 1)])
HOSTILE = "<img src=x onerror=alert(1)>&.h5"


@pytest.fixture(params=["parallel", "coils"])
def page(cli, request):
    scan = small_scan(request.param, IMAGES)
    scan.origin["</script><script>alert(2)</script>"] = "{{ 7 * 7 }}"
    lr.save(scan, HOSTILE)
    np.save("truth.npy", IMAGES)
    cli(
        "reconstruct",
        HOSTILE,
        "-o",
        "result.npy",
        "--method=tv",
        "--report=page.html",
        "--reference=truth.npy",
    )
    return Path("page.html").resolve()


def test_page_stands_alone_holds_the_result_and_keeps_names_as_text(page):
    text = page.read_text()
    assert not re.search(r"<(img|link|iframe)|<script[^>]* src", text)
    assert (text.count("<script"), "&lt;img src=x" in text, "{{ 7 * 7 }}" in text) == (2, True, True)
    picture = json.loads(re.search(r'application/json">(.*?)</script>', text)[1])["slices"][2]["pictures"][
        "result"
    ]
    levels = np.frombuffer(zlib.decompress(base64.b64decode(picture["bytes"])), "<i2").cumsum()
    assert np.allclose(
        picture["low"] + picture["step"] * levels, np.load("result.npy")[2].ravel(), atol=picture["step"]
    )


DRIVER = """<script>
const grey = (name) => {
  const canvas = document.querySelector(`[data-picture=${name}]`);
  return canvas.getContext("2d").getImageData(0, 0, 48, 48).data.reduce((sum, value) => sum + value);
};
async function move(input, value) {
  input.value = value;
  input.dispatchEvent(new Event("input", { bubbles: true }));
  await show();
  return grey("result");
}
(async () => {
  const seen = [await move(slider, 0), await move(level, level.max)];
  seen.push(await move(slider, 1), await move(slider, 2));
  seen.push(byId("verdict").textContent, document.querySelectorAll("polyline").length);
  console.log("SEEN " + JSON.stringify(seen));
})();
</script>"""


def test_controls_work_in_a_browser(page, tmp_path):
    if not (
        browser := shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    ):
        pytest.skip("no Chromium on the PATH")
    page.write_text(page.read_text().replace("</body>", DRIVER + "</body>"))
    flags = "--headless --disable-gpu --disable-quic --no-first-run"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --disable-sync --enable-logging=stderr --dump-dom --virtual-time-budget=600000"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    log = subprocess.run(command, capture_output=True, text=True, timeout=120).stderr
    assert "Uncaught" not in log
    first, darker, empty, brighter, verdict, curves = json.loads(re.search(r"SEEN (\[.*\])", log)[1])
    assert first > darker >= empty
    assert brighter > darker
    assert ("measurements" in verdict or "signal" in verdict, curves) == (True, 2)


def test_a_wrong_geometry_fails_the_fit_check():
    scan = small_scan("parallel", phantom(96))
    wrong = lr.Scan(scan.data.roll(6, -1), scan.operator)
    assert [lr.reconstruct(one, "tv").fit.level for one in (scan, wrong)] == [
        "good",
        "poor",
    ]


def test_a_wrong_reference_is_refused_before_anything_is_written(refused):
    lr.save(small_scan("parallel", IMAGES), "scan.h5")
    np.save("truth.npy", IMAGES[:2])
    assert "matching pair" in refused(
        "reconstruct", "scan.h5", "-o", "x.npy", "--report=x.html", "--reference=truth.npy"
    )


@pytest.mark.parametrize("kind", ["mri", "radial", "blur"])
def test_each_of_autos_held_out_checks_is_reported(cli, kind):
    lr.save(small_scan(kind, phantom(48)), "scan.h5")
    cli("reconstruct", "scan.h5", "-o", "x.npy", "--report=x.html")
    assert "On held-out data" in Path("x.html").read_text()
