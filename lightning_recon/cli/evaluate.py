"""Score a result against a reference: SNR, PSNR, SSIM, NMSE and RMSE."""

import argparse
import json
import math
from pathlib import Path

from lightning_recon.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path)
    parser.add_argument("reference", type=Path)
    options.add_key(parser)
    options.add_series(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, with null for an infinite score")


def run(args: argparse.Namespace) -> None:
    from lightning_recon.io.images.opening import open_images
    from lightning_recon.io.scoring import score_against
    from lightning_recon.metrics import FORMATS

    scores = score_against(open_images(args.result), open_images(args.reference, args.key, args.series))
    if args.json:
        print(json.dumps({name: value if math.isfinite(value) else None for name, value in scores.items()}))
    else:
        for name, value in scores.items():
            print(f"{name.upper():5}", FORMATS[name].format(value))
