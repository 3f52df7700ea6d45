"""Memory limits, read from made-up /proc and cgroup trees."""

import pytest

from nroy import limits

V1 = "36 32 0:33 {root} {top}/memory rw,relatime shared:9 - cgroup cgroup rw,{controllers}\n"
V2 = "42 32 0:39 {root} {top}/unified rw,relatime - cgroup2 cgroup2 rw,memory_recursiveprot\n"
OTHER = "33 32 0:30 / {top}/cpu rw - cgroup cgroup rw,cpu\n"
UNLIMITED = "9223372036854771712"
CASES = {
    "a container in version 2": ("0::/", "/", {"unified/memory.max": "700"}),
    "the limit is on the job, above the task": (
        "0::/slurm/job_7/step_0",
        "/",
        {
            "unified/slurm/memory.max": "900",
            "unified/slurm/job_7/memory.max": "700",
            "unified/slurm/job_7/step_0/memory.max": "max",
            "unified/slurm/job_8/memory.max": "5",
        },
    ),
    "version 1 beside version 2": (
        "4:memory:/pbs/7.server:a\n1:cpu:/other\n0::/",
        "/",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/pbs/7.server:a/memory.limit_in_bytes": "700",
            "memory/other/memory.limit_in_bytes": "5",
        },
    ),
    "controllers mounted together": ("4:cpuset,memory:/a", "/", {"memory/a/memory.limit_in_bytes": "700"}),
    "a container that mounts its own part": (
        "4:memory:/docker/abc/inner",
        "/docker/abc",
        {"memory/memory.limit_in_bytes": "900", "memory/inner/memory.limit_in_bytes": "700"},
    ),
    "a limit above what is mounted": (
        "4:memory:/pod/abc",
        "/pod/abc",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/memory.stat": "cache 0\nhierarchical_memory_limit 700",
            "memory.limit_in_bytes": "5",
        },
    ),
}


@pytest.mark.parametrize(("groups", "root", "files"), CASES.values(), ids=CASES)
def test_the_tightest_limit_that_binds_this_process_is_found(tmp_path, groups, root, files):
    controllers = "cpuset,memory" if "cpuset" in groups else "memory"
    mounts = (OTHER + V1 + V2).format(root=root, top=tmp_path, controllers=controllers)
    for name, text in (files | {"self/cgroup": groups, "self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert min(limits._cgroup_limits(tmp_path / "self")) == 700


def test_a_system_without_control_groups_has_no_such_limit(tmp_path):
    assert limits._cgroup_limits(tmp_path) == []


@pytest.mark.parametrize(("slurm", "expected"), [("0", 5 * 2**20), ("3", 3 * 2**20), ("lots", 5 * 2**20)])
def test_the_smaller_of_the_group_and_the_slurm_job_counts(monkeypatch, slurm, expected):
    monkeypatch.setattr(limits, "_cgroup_limits", lambda process: [5 * 2**20])
    monkeypatch.setenv("SLURM_MEM_PER_NODE", slurm)
    assert limits.memory_available() == expected
