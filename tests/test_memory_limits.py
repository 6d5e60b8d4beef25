"""Reading the limits of control groups, from a made-up /proc and /sys."""

import pytest

import branchfilter as bf
from branchfilter import _checks
from branchfilter._cgroups import memory_limits

V1, V2 = "cgroup cgroup rw,memory", "cgroup2 cgroup2 rw,nsdelegate"
OLD, NEW = "memory.limit_in_bytes", "memory.max"


@pytest.mark.parametrize(
    ("groups", "root", "kind", "files", "wanted"),
    [
        ("0::/a/b", "/", V2, {f"a/b/{NEW}": "700", f"a/{NEW}": "max", f"c/{NEW}": "1"}, 700),
        ("0::/a/b", "/", V2, {f"a/b/{NEW}": "700", f"a/{NEW}": "300"}, 300),
        ("0::/a/b", "/", V2, {f"a/{NEW}": "300"}, 300),
        ("0::/", "/", V2, {NEW: "500"}, 500),
        ("0::/a", "/", V2, {f"a/{NEW}": "max"}, None),
        ("0::/../other", "/", V2, {NEW: "500", f"../other/{NEW}": "1"}, 500),
        ("5:cpu:/c\n4:memory:/a:b\n0::/", "/", V1, {f"a:b/{OLD}": "70", f"c/{OLD}": "1"}, 70),
        ("4:memory:/a/b", "/", V1, {f"a/b/{OLD}": str(2**63), f"a/{OLD}": "300"}, 300),
        ("4:memory:/pod/a", "/pod", V1, {f"a/{OLD}": "200", OLD: "900"}, 200),
        ("4:memory:/elsewhere", "/pod", V1, {OLD: "900"}, 900),
        ("4:memory:/", "/", V1, {"memory.stat": "rss 1\nhierarchical_memory_limit 80"}, 80),
        ("4:cpu:/", "/", "cgroup cgroup rw,cpu", {OLD: "1"}, None),
    ],
)
def test_the_lowest_limit_above_the_process_is_found(groups, root, kind, files, wanted, tmp_path):
    mounted = tmp_path / "control groups"
    for name, text in files.items():
        (mounted / name).parent.mkdir(parents=True, exist_ok=True)
        (mounted / name).write_text(text + "\n")
    (tmp_path / "cgroup").write_text(groups + "\n")
    place = str(mounted).replace(" ", r"\040")
    (tmp_path / "mountinfo").write_text(
        f"23 1 8:1 / / rw - ext4 /dev/root rw\n36 23 0:33 {root} {place} rw shared:9 - {kind}\n"
    )
    assert min(memory_limits(tmp_path), default=None) == wanted


def test_a_system_without_control_groups_has_no_such_limit(tmp_path):
    assert list(memory_limits(tmp_path)) == []


def test_a_request_beyond_the_groups_limit_is_refused(monkeypatch):
    monkeypatch.setattr(_checks, "memory_limits", lambda: [2**29])
    monkeypatch.setattr(_checks, "memory_limit", _checks.memory_limit.__wrapped__)
    with pytest.raises(bf.MemoryLimitError, match=r"is 0\.5 GiB"):
        bf.BranchingFilter(n_trajectories=10**7).fit(bf.catalog.local_level())
