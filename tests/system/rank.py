"""One rank of a job. It runs the commands of a JSON file in turn, so that they share one start-up."""

import json
import sys
import zlib
from pathlib import Path

from lightning import Callback

from lightning_recon.cli import main
from lightning_recon.modules import reconstructor


def note(rank, *words):
    with Path(f"rank-{rank}.jsonl").open("a") as file:
        print(json.dumps(words), file=file)


class Witness(Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        first = batch[0]
        self.seen = first.seed if hasattr(first, "seed") else batch[:8].tolist()

    def on_train_end(self, trainer, module):
        weights = zlib.crc32(b"".join(one.detach().numpy().tobytes() for one in module.parameters()))
        note(trainer.global_rank, "fit", trainer.logger.name, trainer.world_size, weights, self.seen)

    def on_validation_end(self, trainer, module):
        if trainer.state.fn == "validate":
            note(trainer.global_rank, "validate", float(trainer.callback_metrics["val/psnr"]))

    def setup(self, trainer, module, stage):
        def write(path, output):
            note(trainer.global_rank, "wrote", path.as_posix())
            WRITE(path, output)

        reconstructor.write_images = write


WRITE = reconstructor.write_images

if __name__ == "__main__":
    for words in json.loads(Path(sys.argv[1]).read_text()):
        if status := main([*words, "--trainer.callbacks+=tests.system.rank.Witness"]):
            sys.exit(status)
