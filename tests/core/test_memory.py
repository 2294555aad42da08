"""The memory guard in a container, on control groups written for the test."""

from functools import partial
from types import SimpleNamespace

import psutil
import pytest

import qsocp as qs
from qsocp.linalg.memory import available_memory

MACHINE = 10**12
V2 = {
    "proc/self/cgroup": "0::/pod/job\n",
    "proc/self/mountinfo": "30 23 0:26 / /cg rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n",
    "cg/pod/job/memory.max": "1000\n",
    "cg/pod/job/memory.current": "400\n",
}
V1 = {
    "proc/self/cgroup": "5:cpu:/other\n4:blkio,memory:/docker/a\n0::/\n",
    "proc/self/mountinfo": "35 32 0:32 / /cpu rw - cgroup cgroup rw,cpu\n"
    "36 32 0:33 /docker/a /c\\040g rw - cgroup cgroup rw,blkio,memory\n",
    "c g/memory.limit_in_bytes": "1000\n",
    "c g/memory.usage_in_bytes": "400\n",
}
CASES = {
    "no files": ({}, MACHINE),
    "v2": (V2, 600),
    "v2 without a limit": (V2 | {"cg/pod/job/memory.max": "max\n"}, MACHINE),
    "a fuller parent": (V2 | {"cg/pod/memory.max": "2000\n", "cg/pod/memory.current": "1900\n"}, 100),
    "only the top has a limit": (V2 | {"cg/pod/job/memory.max": "max\n", "cg/memory.max": "50\n"}, 50),
    "a sibling's limit": (V2 | {"cg/pod/other/memory.max": "1\n"}, 600),
    "page cache, but not shared memory": (
        V2 | {"cg/pod/job/memory.stat": "file 350\nshmem 50\nactive_file 100\ninactive_file 200\n"},
        900,
    ),
    "more cache than use": (V2 | {"cg/pod/job/memory.stat": "inactive_file 500\n"}, 1000),
    "over the limit": (V2 | {"cg/pod/job/memory.current": "1200\n"}, 0),
    "garbled use": (V2 | {"cg/pod/job/memory.current": "?"}, 1000),
    "empty limit": (V2 | {"cg/pod/job/memory.max": ""}, MACHINE),
    "unreadable counts": (V2 | {"cg/pod/job/memory.stat/is-a-folder": ""}, 600),
    "garbled lists": ({"proc/self/cgroup": "?\n", "proc/self/mountinfo": "?\n"}, MACHINE),
    "no proc": ({"sys/fs/cgroup/memory.max": "70\n"}, 70),
    "v1": (V1, 600),
    "v1 without a limit": (V1 | {"c g/memory.limit_in_bytes": "9223372036854771712\n"}, MACHINE),
    "v1 page cache": (V1 | {"c g/memory.stat": "inactive_file 1\ntotal_inactive_file 300\n"}, 900),
    "v1 hidden parent": (V1 | {"c g/memory.stat": "hierarchical_memory_limit 500\n"}, 100),
    "v1 named as elsewhere": (V1 | {"proc/self/cgroup": "4:memory:/elsewhere\n"}, 600),
}


@pytest.fixture(autouse=True)
def machine(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=MACHINE))


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


@pytest.mark.parametrize(("files", "expected"), CASES.values(), ids=CASES)
def test_the_room_is_the_least_of_all_limits(tmp_path, files, expected):
    assert available_memory(write(tmp_path, files)) == expected


def test_the_guard_heeds_the_container_unless_given_a_limit(tmp_path, monkeypatch):
    write(tmp_path, V2 | {"cg/pod/job/memory.max": "50000400\n"})
    monkeypatch.setattr("qsocp.linalg.memory.available_memory", partial(available_memory, tmp_path))
    qs.solvers.Settings().require_memory(4e7, "ipm")
    qs.solvers.Settings(memory_limit=1e9).require_memory(6e7, "ipm")
    with pytest.raises(qs.SolverError, match=r"limit is 0\.05 GB"):
        qs.solvers.Settings().require_memory(6e7, "ipm")
