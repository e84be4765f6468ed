"""The time left, in a terminal and in a log."""

import io
import logging
import sys
import threading

import pytest

from lightning_recon.cli.progress import progress_bar
from lightning_recon.methods import time_left
from lightning_recon.methods.time_left import TimeLeft


@pytest.mark.parametrize(
    ("done", "total", "then", "now", "told"),
    [
        (0, 0, 0, 30, "still preparing after 30 s"),
        (0, 9, 0, 30, "0 of 9 done after 30 s"),
        (2, 10, 20, 24, "2 of 10 done after 24 s, about 76 s left"),
        (2, 10, 20, 300, "2 of 10 done after 5 min, about 70 s left"),
        (16, 2048, 160, 160, "16 of 2048 done after 3 min, about 5 h 39 min left"),
    ],
)
def test_the_time_left_follows_from_the_steps_so_far(done, total, then, now, told):
    times = [0]
    left = TimeLeft(lambda: 1000 + times[-1])
    times.append(then)
    left(done, total)
    times.append(now)
    assert str(left) == told


def test_a_log_gets_a_line_while_a_step_is_still_running(monkeypatch, caplog):
    told = threading.Event()
    monkeypatch.setattr(time_left, "_FIRST_WAIT", 0.01)
    monkeypatch.setattr(
        caplog.handler, "flush", lambda: "left" in caplog.handler.stream.getvalue() and told.set()
    )
    with caplog.at_level(logging.INFO, "lightning_recon"), progress_bar("slices") as progress:
        progress(1, 50)
        assert told.wait(60)
    assert "slices: 1 of 50 done after" in caplog.text


def test_a_terminal_gets_a_bar(monkeypatch):
    terminal = io.StringIO()
    monkeypatch.setattr(terminal, "isatty", lambda: True)
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    with progress_bar("slices") as progress:
        progress(1, 50)
    assert "1 of 50 done" in terminal.getvalue()
    assert " left" in terminal.getvalue()
