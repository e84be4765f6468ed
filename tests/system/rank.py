"""One rank of a job. It runs the commands of a JSON file in turn, so that they share one start-up."""

import json
import sys
import zlib
from dataclasses import fields, is_dataclass
from pathlib import Path

import torch
from lightning import Callback

from lightning_recon.cli import main
from lightning_recon.modules import reconstructor


def note(rank, *words):
    with Path(f"rank-{rank}.jsonl").open("a") as file:
        print(json.dumps(words), file=file)


def checksums(value):
    """Of every tensor in a batch, whatever a module has its workers prepare."""
    if isinstance(value, torch.Tensor):
        return [zlib.crc32(value.numpy(force=True).tobytes())]
    if is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    return [one for item in value for one in checksums(item)] if isinstance(value, list | tuple) else []


class Witness(Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        self.seen = [*(self.seen if index else []), *checksums(batch)]

    def on_train_end(self, trainer, module):
        weights = zlib.crc32(b"".join(one.detach().numpy().tobytes() for one in module.parameters()))
        note(trainer.global_rank, "fit", trainer.logger.name, trainer.world_size, weights, self.seen)

    def on_validation_end(self, trainer, module):
        if trainer.state.fn == "validate":
            note(trainer.global_rank, "validate", float(trainer.callback_metrics["val/psnr"]))

    def setup(self, trainer, module, stage):
        def write(path, *contents):
            note(trainer.global_rank, "wrote", path.as_posix())
            WRITE(path, *contents)

        reconstructor.write_images = write


WRITE = reconstructor.write_images

if __name__ == "__main__":
    for words in json.loads(Path(sys.argv[1]).read_text()):
        if status := main([*words, "--trainer.callbacks+=tests.system.rank.Witness"]):
            sys.exit(status)
