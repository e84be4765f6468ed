"""Running the product in other processes."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[1]
PATIENCE = 400


def environment_with(**changes):
    """This process's environment, without what Lightning has left in it."""
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("PL_")}
    return inherited | {"PYTHONPATH": str(ROOT)} | {key: str(value) for key, value in changes.items()}


@contextmanager
def started(*arguments, cwd=ROOT, **environment):
    """A new interpreter, which does not outlive the block."""
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=environment_with(**environment),
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def finish(process, status=0):
    """What it printed to stdout, or to stderr if it is to fail."""
    out, err = process.communicate(timeout=PATIENCE)
    assert process.returncode == status, err
    return err if status else out


def python(*arguments, **options):
    """What a new interpreter prints. It must succeed."""
    with started(*arguments, **options) as process:
        return finish(process)


def wait_for(process, condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process.poll() is None, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.01)


def loopback():
    """The environment in which ranks meet on this machine."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        interface = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
        return {
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": probe.getsockname()[1],
            "GLOO_SOCKET_IFNAME": interface,
            "OMP_NUM_THREADS": 1,
        }
