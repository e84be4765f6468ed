"""Tasks as srun starts them: nothing but the product ends one when another fails."""

import multiprocessing
import os
import signal
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from lightning import Callback

from lightning_recon.cli import main
from lightning_recon.errors import InputError
from lightning_recon.methods.analytic import direct
from lightning_recon.methods.base import Method
from tests.forks import FORKS, enter
from tests.processes import environment_with, loopback

_PATIENCE = 120


def variables(tasks, rank=0):
    counts = {"NTASKS": tasks, "NTASKS_PER_NODE": tasks, "NNODES": 1}
    place = {"PROCID": rank, "LOCALID": rank, "NODEID": 0, "STEP_ID": 0, "SUBMIT_DIR": "."}
    return {f"SLURM_{name}": str(value) for name, value in (counts | place).items()}


class Script(Callback):
    """Notes each slice that a rank solves, and does what the test asks at one moment.

    `moment` is train, validation or the number of a rank's slice. `act` is wait, raise or refuse.
    """

    def __init__(self, rank: int = -1, moment: str = "", act: str = "wait"):
        self.rank, self.moment, self.act, self.solved = rank, moment, act, 0

    def reach(self, trainer, moment):
        if (trainer.global_rank, moment) != (self.rank, self.moment):
            return
        self.moment = ""
        Path("reached").write_text(" ".join(str(child.pid) for child in multiprocessing.active_children()))
        if self.act in ("raise", "refuse"):
            raise (InputError if self.act == "refuse" else ZeroDivisionError)("scripted fault")
        until(Path("go-on").exists)

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.global_step == 1:
            self.reach(trainer, "train")

    def on_validation_batch_start(self, trainer, module, batch, index):
        if not trainer.sanity_checking:
            self.reach(trainer, "validation")

    def setup(self, trainer, module, stage):
        attempt = Method.attempt

        def noted(*arguments):
            self.solved += 1
            Path(f"solved-{trainer.global_rank}").write_text(str(self.solved))
            self.reach(trainer, f"slice {self.solved}")
            return attempt(*arguments)

        Method.attempt = noted
        direct._STACKS = ()  # A stack of slices would leave no moment between two of them.


def _task(words, environment, folder):
    os.setsid()
    enter(folder, environment)
    with Path(f"log-{environment['SLURM_PROCID']}").open("w") as log:
        os.dup2(log.fileno(), 2)
    sys.exit(main(words))


@contextmanager
def srun(tasks, *words, **script):
    """Yield the tasks, each the leader of its own process group. None outlives the block."""
    words = [*map(str, words), "--trainer.accelerator=cpu", f"--trainer.devices={tasks}"]
    words += ["--trainer.enable_progress_bar=false", f"--trainer.callbacks+={__name__}.Script"]
    words += [f"--trainer.callbacks.{name}={value}" for name, value in script.items()]
    shared = environment_with(**loopback())
    ranks = [
        FORKS.Process(target=_task, args=(words, shared | variables(tasks, rank), Path.cwd()))
        for rank in range(tasks)
    ]
    for rank in ranks:
        rank.start()
    try:
        yield ranks
    finally:
        for rank in ranks:
            with suppress(ProcessLookupError):
                os.killpg(rank.pid, signal.SIGKILL)
            rank.kill()


def until(condition):
    deadline = time.monotonic() + _PATIENCE
    while not condition():
        assert time.monotonic() < deadline, logs()
        time.sleep(0.01)


def await_moment(ranks):
    until(lambda: Path("reached").exists() or not all(rank.is_alive() for rank in ranks))
    assert Path("reached").exists(), logs()


def logs():
    return "".join(path.read_text() for path in sorted(Path().glob("log-*")))


def statuses(ranks):
    until(lambda: not any(rank.is_alive() for rank in ranks))
    return [rank.exitcode for rank in ranks]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False
