"""`auto` beside our own best method and `tv`: python -m benchmarks.regret DATA [WORD ...]

Only rows whose names hold every WORD are run, such as `CT arc`. Each method runs with its defaults, and its score is
the mean PSNR over the row's slices. Scores are cached, so after a change name the methods to run again with --redo.
"""

import argparse
import json
import logging
import re
import time
from dataclasses import asdict
from pathlib import Path

import numpy as np

import lightning_recon as lr
from benchmarks.regret_rows import ROWS
from lightning_recon.errors import InputError
from lightning_recon.methods.run import run
from lightning_recon.methods.table import make_method
from lightning_recon.metrics import score
from lightning_recon.pretrained.library import Library

MOST_REGRET = 0.5
CACHE_VERSION = 1


def trial(method, cases, library):
    """Return a method's scores on each slice, or its reason for refusing such a scan."""
    slices = []
    for scan, truth in cases:
        started = time.process_time()
        try:
            result = run(make_method(method), scan, library, check=False)
        except InputError as error:
            return {"refused": str(error)}
        seconds, picked = time.process_time() - started, result.settings.get("picked", [method])[0]
        slices.append(score(result.image.numpy(), truth) | {"seconds": seconds, "picked": picked})
    return {"slices": slices}


def row_results(row, args, library):
    """Return the slices' scores by method. Each method has a cache file of its own, so runs can go side by side."""
    results, cases = {}, None
    key = {"version": CACHE_VERSION, "protocol": json.dumps(asdict(row.protocol))}
    for method in ("auto", *row.rivals):
        path = args.cache / f"{re.sub(r'[^a-z0-9]+', '-', row.name.lower())}.{method}.json"
        known = json.loads(path.read_text()) if path.exists() else {}
        if method in args.redo or known.get("key") != key:
            if method in args.skip:
                continue
            cases = cases or row.cases(args.data)
            known = {"key": key} | trial(method, cases, library)
            path.write_text(json.dumps(known))
        if "slices" in known:
            results[method] = known["slices"]
    return results


def main(args):
    library, missed = Library(), []
    print("| Scan | `auto` | Picked | Best other | Regret | `tv` |\n|---|---|---|---|---|---|")
    for row in (row for row in ROWS if all(word.lower() in row.name.lower() for word in args.words)):
        results = row_results(row, args, library)
        psnr = {method: np.mean([one["psnr"] for one in slices]) for method, slices in results.items()}
        auto, tv = psnr.pop("auto", np.nan), psnr.get("tv", np.nan)
        picked = ", ".join(dict.fromkeys(one["picked"] for one in results.get("auto", ())))
        ranked = sorted(psnr.items(), key=lambda pair: -pair[1]) or [("none", np.nan)]
        others = ", ".join(f"`{name}` {value:.2f}" for name, value in ranked[: None if args.all else 1])
        regret = ranked[0][1] - auto
        print(f"| {row.name} | {auto:.2f} | {picked} | {others} | {regret:+.2f} | {tv:.2f} |", flush=True)
        if not (regret <= MOST_REGRET and auto >= tv):
            missed.append(row.name)
    print(f"\nOver {MOST_REGRET} dB behind the best, or behind tv: {'; '.join(missed) or 'no row'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--cache", type=Path, default=Path("outputs/regret"), help="a folder for the scores")
    parser.add_argument("--redo", nargs="+", default=[], metavar="METHOD", help="ignore their cached scores")
    parser.add_argument(
        "--skip", nargs="+", default=[], metavar="METHOD", help="use only their cached scores"
    )
    parser.add_argument("--all", action="store_true", help="show every rival's score, not only the best")
    arguments = parser.parse_args()
    arguments.cache.mkdir(parents=True, exist_ok=True)
    logging.getLogger(lr.__name__).setLevel(logging.ERROR)
    main(arguments)
