"""A full disk, a closed output, a killed save, Windows and control groups: one message, and nothing lost."""

import os
import subprocess
import sys

import pytest
from helpers import DATA, ROOT

import cphazard as cph
from cphazard.data import _atomic
from cphazard.runtime._cgroups import free_in_groups

posix = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's devices, limits and locks")
SAVED = DATA / "format_2" / "step.nc"


def run(script, *arguments):
    return subprocess.run([sys.executable, "-c", script, *arguments], cwd=ROOT, capture_output=True, text=True)


@posix
def test_a_save_that_runs_out_of_room_gets_one_message_and_keeps_the_old_file(tmp_path):
    (path := tmp_path / "fit.nc").write_text("old")
    script = (
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000));"
        "from cphazard.cli import _script; _script()"
    )
    done = run(script, "fit", "leukemia", "--changes", "0", "--save", path)
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1, done.stderr
    assert "The old file is unchanged. Make room" in done.stderr
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@posix
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit leukemia --changes 0 >/dev/full", "No space left"),
        ("--help >/dev/full", "No space left"),
        ("fit leukemia >&-", "Standard output is closed"),
        ("fit missing.csv 2>&-", ""),
    ],
)
def test_an_output_that_is_full_or_closed(arguments, message):
    done = subprocess.run(f"'{sys.executable}' -m cphazard {arguments}", shell=True, cwd=ROOT, capture_output=True)
    assert (done.returncode, done.stdout) == (2, b"")
    assert message in done.stderr.decode() and len(done.stderr.splitlines()) == bool(message)


_STOPS_WHILE_WRITING = """
import os, sys
from cphazard.data._atomic import write_atomically
os.fsync = lambda handle: (print(flush=True), sys.stdin.read())
write_atomically(sys.argv[1], b"half")
"""


@posix
def test_the_next_save_clears_what_a_killed_one_left_and_spares_one_that_runs(tmp_path):
    fit = cph.load(SAVED)
    (tmp_path / ".other.tmp").write_text("not ours")
    call = [sys.executable, "-c", _STOPS_WHILE_WRITING, tmp_path / "fit.nc"]
    with subprocess.Popen(call, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        fit.save(tmp_path / "fit.nc")
        assert len(list(tmp_path.iterdir())) == 3
        writer.kill()
    fit.save(tmp_path / "fit.nc")
    assert sorted(path.name for path in tmp_path.iterdir()) == [".other.tmp", "fit.nc"]


@pytest.mark.parametrize("refusals", [2, 99])
def test_on_windows_a_file_that_is_held_is_tried_again(tmp_path, monkeypatch, refusals):
    (path := tmp_path / "out").write_text("old")
    tries = []
    replace = os.replace

    def held(source, target):
        tries.append(target)
        if len(tries) <= refusals:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(_atomic, "_WINDOWS", True)
    monkeypatch.setattr(_atomic, "_WAITS", (0.0,) * 5)
    monkeypatch.setattr(os, "replace", held)
    monkeypatch.delattr(os, "chown", raising=False)
    if refusals == 2:
        _atomic.write_atomically(path, b"a\nb")
    else:
        with pytest.raises(cph.InputError, match="Close the program that has it open"):
            _atomic.write_atomically(path, b"a\nb")
    assert path.read_bytes() == (b"a\nb" if refusals == 2 else b"old") and list(tmp_path.iterdir()) == [path]


def test_files_are_told_apart_where_the_file_system_numbers_them_all_0(tmp_path, monkeypatch):
    from cphazard.cli._run import check_outputs

    for name in ("data.csv", "out.csv"):
        (tmp_path / name).touch()
    stat = os.stat
    monkeypatch.setattr(os, "stat", lambda *given, **more: os.stat_result((stat(*given, **more)[0], *[0] * 9)))
    check_outputs({"export": str(tmp_path / "out.csv"), "save": str(tmp_path / "new.nc")}, str(tmp_path / "data.csv"))
    with pytest.raises(cph.InputError, match="would overwrite"):
        check_outputs({"export": f"{tmp_path}/./data.csv"}, str(tmp_path / "data.csv"))


@pytest.mark.parametrize(
    ("files", "free"),
    [
        (
            {
                "proc/self/cgroup": "0::/jobs/one/step",
                "proc/self/mountinfo": "30 20 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw",
                "sys/fs/cgroup/jobs/memory.max": "9000",
                "sys/fs/cgroup/jobs/one/memory.max": "1000",
                "sys/fs/cgroup/jobs/one/memory.current": "900",
                "sys/fs/cgroup/jobs/one/memory.stat": "anon 300\nactive_file 100\ninactive_file 500",
                "sys/fs/cgroup/jobs/one/step/memory.max": "max",
            },
            700,
        ),
        (
            {
                "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/docker/abc/job",
                "proc/self/mountinfo": "31 20 0:27 /docker/abc /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory",
                "sys/fs/cgroup/memory/memory.limit_in_bytes": "5000",
                "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "2000",
            },
            1900,
        ),
        ({}, float("inf")),
    ],
)
def test_the_memory_limit_of_nested_control_groups(tmp_path, files, free):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert free_in_groups(100, tmp_path) == free
