"""Handling SIGTERM, with which a scheduler asks a process to stop."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

TERMINATED = 128 + signal.SIGTERM
"""The exit status that shells report for a process that SIGTERM ended."""


def exit_terminated() -> NoReturn:
    """Exit by unwinding the stack, which removes half-written files."""
    raise SystemExit(TERMINATED) from None


def on_sigterm(action: Callable[[], object]) -> None:
    """Make `action` the handler. Only the main thread may set one, so in any other this does nothing."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, lambda *_: action())


def leave_sigterm_to_parent(worker_id: int) -> None:
    """Keep a DataLoader's worker alive until its parent ends it, or is gone. For `worker_init_fn`.

    A scheduler signals all of a job's processes. A worker that died of that would crash its parent before it has
    saved. Ignoring SIGTERM altogether would hang the parent, which ends its workers with it.
    """
    if sys.platform == "linux":
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # For threads that libraries have started already.
        owner, started_by = multiprocessing.parent_process(), os.getppid()

        def wait_for_parent() -> None:
            while os.getppid() == started_by:
                received = signal.sigtimedwait([signal.SIGTERM], 1)
                if received and owner and received.si_pid == owner.pid:
                    break
            os._exit(0)

        threading.Thread(target=wait_for_parent, daemon=True).start()
    elif sys.platform != "win32":
        # macOS does not tell who sent a signal, so the worker leaves the process group.
        os.setpgid(0, 0)


@contextmanager
def exiting_on_sigterm() -> Iterator[None]:
    """Within the block SIGTERM calls `exit_terminated`. Afterwards the earlier handler is back."""
    earlier = signal.getsignal(signal.SIGTERM)
    on_sigterm(exit_terminated)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGTERM) is not earlier:
            signal.signal(signal.SIGTERM, earlier)
