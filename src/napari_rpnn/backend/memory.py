"""How much memory this process may use."""

from pathlib import Path

import psutil


def memory_limit(root: Path = Path("/")) -> int:
    """Return the machine's memory in bytes, or the limit of this process's cgroup, as under SLURM, if that is less."""
    limits = [psutil.virtual_memory().total]
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            # Version 1 has a tree for each controller. In either, the limit may be set on any ancestor.
            tree, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            group = Path(path.lstrip("/"))
            texts = (_text(root / "sys/fs/cgroup" / tree / folder / name) for folder in (group, *group.parents))
            limits += [int(text) for text in texts if text.isdecimal()]
    return min(limits)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
