import os
import subprocess
import sys
from pathlib import Path


def python(*arguments, **environment):
    """What a new interpreter prints. It must succeed."""
    command = [sys.executable, *map(str, arguments)]
    root = Path(__file__).parents[1]
    done = subprocess.run(command, env=os.environ | environment, cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout
