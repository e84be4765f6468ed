"""Real processes that are forked from one that has imported the product, which saves each its start-up.

That server has run nothing, so a fork has no threads, kernels or settings of the tests' own process. A test of
start-up, or of the interpreter's exit, needs `tests.processes`.
"""

import multiprocessing
import os
import runpy
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.processes import PATIENCE, ROOT, environment_with, finish

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload([__name__, "tests.objects", "lightning_recon.cli.lightning"])


def enter(folder, environment):
    """Make a fork like a process that was started in `folder`."""
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    multiprocessing.set_start_method("fork", force=True)


def _run_module(words, folder, environment, streams):
    enter(folder, environment)
    for number, name in enumerate(("out", "err"), 1):
        with (streams / name).open("w") as file:
            os.dup2(file.fileno(), number)
    sys.argv = words
    runpy.run_module(words[0], run_name="__main__", alter_sys=True)


class Fork:
    """As much of `subprocess.Popen` as `finish` and `wait_for` use."""

    def __init__(self, process, streams):
        self._process, self._streams = process, streams

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def send_signal(self, number):
        os.kill(self._process.pid, number)

    def communicate(self, timeout=PATIENCE):
        self._process.join(timeout)
        return [(self._streams / name).read_text() for name in ("out", "err")]


@contextmanager
def forked(module, *arguments, cwd=ROOT, **environment):
    """Like `python -m module`. The process does not outlive the block."""
    with tempfile.TemporaryDirectory() as streams:
        words = [module, *map(str, arguments)]
        process = FORKS.Process(
            target=_run_module, args=(words, cwd.resolve(), environment_with(**environment), Path(streams))
        )
        process.start()
        try:
            yield Fork(process, Path(streams))
        finally:
            process.kill()
            process.join()


def output_of(module, *arguments, **options):
    """What a module prints when it is run in a fork. It must succeed."""
    with forked(module, *arguments, **options) as process:
        return finish(process)
