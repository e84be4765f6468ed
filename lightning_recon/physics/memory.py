"""How much memory this process can still take on a device, and what sets that limit."""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")


class Room(NamedTuple):
    """Bytes that can still be taken, and the words that follow the amount in a message."""

    size: int
    where: str


def available_memory(device: torch.device) -> Room | None:
    """Return the tightest limit on `device`, or `None` if the system does not tell.

    Swap, and caches that the system would give up, count as free: a run that needs them is slow, but ends.
    """
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return Room(torch.cuda.mem_get_info(device)[0] + cached, f"free on {device}")
    if device.type != "cpu" or sys.platform == "win32":
        return None
    system = _numbers(_text(_PROC / "meminfo"))
    swap = 1024 * system.get("SwapFree", 0)
    rooms = [*_under_cgroups(swap), *_under_address_limit()]
    if "MemAvailable" in system:
        rooms.append(Room(1024 * system["MemAvailable"] + swap, "free"))
    elif sys.platform == "darwin":
        rooms.extend(_free_on_macos())
    return min((Room(max(0, size), where) for size, where in rooms), default=None)


def _under_address_limit() -> Iterator[Room]:
    import resource  # Windows has none.

    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        mapped = 1024 * _numbers(_text(_PROC / "self/status")).get("VmSize", 0)
        yield Room(limit - mapped, "left under `ulimit -v`")


def _under_cgroups(swap: int) -> Iterator[Room]:
    """Yield the room in this process's control group and each one above it, as containers and SLURM set them."""
    where = "left under the job's memory limit"
    for line in _text(_PROC / "self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        path = Path(group.lstrip("/"))
        for folder in (_CGROUPS / controllers / part for part in (path, *path.parents)):
            if controllers:  # Version 1, whose second limit is on memory and swap together.
                memory = _unused(folder, "memory.limit_in_bytes", "memory.usage_in_bytes")
                with_swap = _unused(folder, "memory.memsw.limit_in_bytes", "memory.memsw.usage_in_bytes")
                own_swap = None if memory is None or with_swap is None else with_swap - memory
            else:
                memory = _unused(folder, "memory.max", "memory.current")
                own_swap = _unused(folder, "memory.swap.max", "memory.swap.current")
            if memory is not None:
                use, prefix = _numbers(_text(folder / "memory.stat")), "total_" if controllers else ""
                cache = sum(use.get(f"{prefix}{kind}_file", 0) for kind in ("active", "inactive"))
                yield Room(memory + cache + (swap if own_swap is None else min(swap, own_swap)), where)


def _unused(folder: Path, limit_file: str, use_file: str) -> int | None:
    limit, use = (_text(folder / name).strip() for name in (limit_file, use_file))
    return int(limit) - int(use) if limit.isdigit() and use.isdigit() else None


def _free_on_macos() -> Iterator[Room]:
    """macOS compresses other programs' pages or swaps them out, so all count but the wired and compressed ones."""
    try:
        report = subprocess.run(["/usr/bin/vm_stat"], capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return
    pages = _numbers(report)
    if (page := re.search(r"page size of (\d+) bytes", report)) and "Pages free" in pages:
        count = sum(pages.get(f"Pages {kind}", 0) for kind in ("free", "active", "inactive", "speculative"))
        yield Room(int(page[1]) * count, "free")


def _numbers(table: str) -> dict[str, int]:
    """Parse lines such as `MemAvailable:  123 kB` or `active_file 123`."""
    return {name: int(value) for name, value in re.findall(r"^([\w ]+?):?[ \t]+(\d+)", table, re.MULTILINE)}


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
