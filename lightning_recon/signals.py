"""Handling SIGTERM, with which a scheduler asks a process to stop."""

import signal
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
