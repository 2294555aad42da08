"""The memory that this process may still take. In a container that is less than the machine has free."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

import psutil

Reserve = Callable[[float], None]  # is told some bytes before they are allocated, and may refuse by raising

# For each kind of control group: the files of its limit and its use, and the prefix in memory.stat
# of the counts that include the groups below.
_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def require_memory(needed: float, limit: float | None = None) -> None:
    """Refuse, before they are allocated, more bytes than the limit, or than are free."""
    if limit is None and needed < 2**24:  # too little to be worth reading the limits
        return
    limit = available_memory() if limit is None else limit
    if needed > limit:
        raise MemoryError(
            f"would need about {needed / 1e9:.3g} GB of memory, and the limit is {limit / 1e9:.3g} GB"
        )


def available_memory(root: Path = Path("/")) -> float:
    """The least of the machine's free bytes and those left in each control group that holds the process."""
    return min([psutil.virtual_memory().available, *(_bytes_left(*group) for group in _groups(root))])


def _groups(root: Path) -> Iterator[tuple[str, Path]]:
    """The kind and folder of the process's group, and of every group above it that is mounted."""
    paths = {}
    for controllers, path in re.findall(r"^\d+:([^:\n]*):(.*)$", _read(root / "proc/self/cgroup"), re.M):
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for kind, top, folder in _mounts(root):
        path = paths.get(kind, top)
        # A container may be told its group's name on the host, and have only that group mounted.
        parts = path.relative_to(top).parts if path.is_relative_to(top) and ".." not in path.parts else ()
        for depth in range(len(parts) + 1):
            yield kind, root.joinpath(folder.lstrip("/"), *parts[:depth])


def _mounts(root: Path) -> list[tuple[str, PurePosixPath, str]]:
    """For each mount of memory groups: its kind, the group at its top, and its folder."""
    pattern = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    found = [
        (kind, PurePosixPath(_unescape(top)), _unescape(folder))
        for top, folder, kind, options in re.findall(pattern, _read(root / "proc/self/mountinfo"), re.M)
        if kind == "cgroup2" or "memory" in options.split(",")
    ]
    top = PurePosixPath("/")
    return found or [("cgroup2", top, "/sys/fs/cgroup"), ("cgroup", top, "/sys/fs/cgroup/memory")]


def _bytes_left(kind: str, folder: Path) -> float:
    limit_file, use_file, prefix = _FILES[kind]
    stat = dict(re.findall(r"^(\w+) (\d+)$", _read(folder / "memory.stat"), re.M))
    # Version 1 also tells of the limits above, which a container cannot see.
    limits = (_read(folder / limit_file), stat.get("hierarchical_memory_limit", ""))
    limit = min(_number(text, default=float("inf")) for text in limits)
    # The page cache counts as use, but the kernel gives it up before it kills anything.
    cache = sum(int(stat.get(prefix + name, 0)) for name in ("active_file", "inactive_file"))
    used = max(_number(_read(folder / use_file), default=0) - cache, 0)
    return max(limit - used, 0)


def _number(text: str, default: float) -> float:
    return int(text) if text.strip().isdecimal() else default  # "max" is no limit


def _unescape(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _read(file: Path) -> str:
    try:
        return file.read_text(encoding="utf-8", errors="surrogateescape")
    except OSError:
        return ""
