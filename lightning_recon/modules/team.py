"""The ranks of a `test` or `predict` job, which work for unequal times and must end together."""

import io
import logging
import os
import signal
import threading
import time
from datetime import timedelta
from typing import Any, cast

import torch
from lightning import Callback, LightningModule, Trainer
from torch import distributed

from lightning_recon.modules.launch import release_started_ranks
from lightning_recon.signals import TERMINATED, on_sigterm

log = logging.getLogger(__name__)
_NO_TIMEOUT = timedelta(days=365)
_ROLL_CALL_SECONDS, _POLL_SECONDS = 0.2, 0.005
_GRACE_SECONDS = 20
"""The time that a rank gets to clean up after another has ended. SLURM allows 30 seconds by default."""
_FAILED = 1
"""The exit status of an uncaught error."""


class Team:
    """Lets ranks wait for each other without a timeout, and ends all of them when one fails or is killed.

    A thread of each rank answers a roll call several times a second, whatever the rank is doing. The roll call and
    all messages go over gloo, which notices a closed connection at once. NCCL would only time out.
    """

    def __init__(self, trainer: Trainer) -> None:
        self.rank, self.size = trainer.global_rank, trainer.world_size
        self._device = trainer.strategy.root_device
        self._working, self._status = True, 0
        self._roll_call_over, self._unwinding = threading.Event(), threading.Event()
        # Lightning's own handler starts a broadcast, which other ranks may never join.
        on_sigterm(self._exit)
        if self.size == 1:
            self._roll_call_over.set()
            return
        self._roll_calls, self._messages = (
            cast(distributed.ProcessGroup, distributed.new_group(backend="gloo", timeout=_NO_TIMEOUT))
            for _ in range(2)
        )
        release_started_ranks(trainer)
        threading.Thread(target=self._watch, daemon=True).start()

    def send(self, value: Any, rank: int) -> None:
        """Give `value` to another rank, and wait until it has taken it."""
        torch.save(value, packed := io.BytesIO())
        content = torch.frombuffer(packed.getbuffer(), dtype=torch.uint8)
        for tensor in (torch.tensor([len(content)]), content):
            self._transfer(distributed.send, tensor, rank)

    def receive(self, rank: int) -> Any:
        """Return what another rank sends. Tensors that were on its device arrive on this rank's."""
        self._transfer(distributed.recv, length := torch.tensor([0]), rank)
        self._transfer(distributed.recv, content := torch.empty(int(length), dtype=torch.uint8), rank)

        def place(storage: Any, location: str) -> Any:
            return torch.serialization.default_restore_location(
                storage, location if location == "cpu" else str(self._device)
            )

        return torch.load(io.BytesIO(content.numpy().tobytes()), place, weights_only=False)

    def gather(self, value: Any) -> list[Any]:
        """Return every rank's `value`, on every rank."""
        values = [value] * self.size
        if self.size > 1:
            distributed.all_gather_object(values, value, self._messages)
        return values

    def finish(self) -> None:
        """Wait until all ranks have called this, for as long as that takes."""
        self._working = False
        self._roll_call_over.wait()
        if self._status:
            self._exit()

    def abandon(self, error: BaseException) -> None:
        """Tell the other ranks that this one is ending with `error`."""
        self._unwinding.set()
        is_terminated = isinstance(error, SystemExit) and error.code == TERMINATED
        self._status = self._status or (TERMINATED if is_terminated else _FAILED)
        self._roll_call_over.wait(_GRACE_SECONDS)

    def _transfer(self, operation: Any, tensor: torch.Tensor, rank: int) -> None:
        try:
            operation(tensor, rank, self._messages)
        except RuntimeError:  # If the other rank is gone, the roll call is about to say why.
            self._roll_call_over.wait(_GRACE_SECONDS)
            if self._status:
                self._exit()
            raise

    def _exit(self) -> None:
        """Exit by unwinding the stack, which removes half-written files. A second signal must not cut that short."""
        if not self._unwinding.is_set():
            self._unwinding.set()
            raise SystemExit(self._status or TERMINATED) from None

    def _watch(self) -> None:
        """Take roll calls until all ranks have finished. If one has failed, interrupt this rank's main thread."""
        working, status = True, 0
        while working and not status:
            time.sleep(_ROLL_CALL_SECONDS)
            working, status = self._roll_call()
        if status and not self._unwinding.is_set():
            self._status = status
            if status != TERMINATED:
                log.error(
                    "error: another rank failed or was killed, so rank %d stops; run again to go on",
                    self.rank,
                )
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
        self._roll_call_over.set()
        if status and not self._unwinding.wait(_GRACE_SECONDS):
            os._exit(status)  # Python runs no signal handler during a long call into a library.

    def _roll_call(self) -> tuple[bool, int]:
        """Return whether any rank still works, and the exit status of one that has stopped, or 0."""
        state = torch.tensor([self._working, self._status])
        try:
            call: Any = distributed.all_reduce(
                state, distributed.ReduceOp.MAX, self._roll_calls, async_op=True
            )
            # A thread that waits inside gloo would abort the process at its exit.
            while not call.is_completed():
                time.sleep(_POLL_SECONDS)
            call.wait()
        except RuntimeError:
            return False, _FAILED
        return bool(state[0]), int(state[1])


class EndTogether(Callback):
    """Holds a module's team while it runs, and tells it of an error, which Lightning shows only to callbacks."""

    team: Team | None = None

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if self.team is not None:
            self.team.abandon(exception)
        self.team = None

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.team = None
