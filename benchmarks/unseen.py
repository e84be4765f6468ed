"""`auto` beside `tv` on objects unlike its training data: python -m benchmarks.unseen"""

import skimage.data
import torch

import lightning_recon as lr
from lightning_recon.metrics import score
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, MriProtocol

if __name__ == "__main__":
    phantom, photograph = skimage.data.shepp_logan_phantom(), skimage.data.camera()[::2, ::2] / 255
    objects = {
        "Shepp-Logan": phantom,
        "Photograph": photograph,
        "200x300": skimage.data.astronaut()[:200, 100:400, 1] / 255,
        "Photograph x 1e-5": photograph * 1e-5,
    }
    print("| Object | Scan | tv | auto | Picked |\n|---|---|---|---|---|")
    for name, image in objects.items():
        for label, protocol in (("CT", CtProtocol(60, snr=40)), ("MRI", MriProtocol(4, snr=40))):
            scan = protocol.measure(torch.from_numpy(image).float(), Frame(), 0)
            results = [lr.reconstruct(scan, method) for method in ("tv", "auto")]
            tv, auto = (score(result.image.numpy(), image)["snr"] for result in results)
            picked = results[1].settings["picked"][0]
            print(f"| {name} | {label} | {tv:.2f} | {auto:.2f} | {picked} |", flush=True)
