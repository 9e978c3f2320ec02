"""`mendfs snapshot`, on mounted and unmounted pools. Rollback has a file of its own."""

import calendar
import errno
import json
import os
import re
import subprocess
import time

import pytest
from dirty import dirty_pages
from make_fixtures import contents_of
from metrics import parse_metrics
from rig import MENDFS, MIB, fails_with, fill, mendfs, require_root, routine, run, write_random
from snapshots import names, take, without_numbers
from test_format import unpack
from test_space import available, fill_up

FAILED, USAGE = 1, 2


def test_a_snapshot_has_dirty_mapped_pages_and_is_durable_on_return(pool):
    with dirty_pages(pool.path / "mapped", MIB) as expected:
        view = take(pool, "kept")
        pool.kill()
    pool.mount()
    assert (view / "mapped").read_bytes() == expected


def test_default_names_are_samba_s_and_differ_within_a_second(pool):
    start = int(time.time())
    command = [MENDFS, "snapshot", "create", pool.path]
    takers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True,
                               env=os.environ | {"TZ": "Asia/Tokyo"}) for _ in range(4)]
    given = sorted(taker.communicate()[0].removesuffix("\n") for taker in takers)
    assert [taker.returncode for taker in takers] == [0] * 4
    assert given == names(pool) and len(set(given)) == 4
    for name in given:
        when = calendar.timegm(time.strptime(name, "@GMT-%Y.%m.%d-%H.%M.%S"))
        assert start - 1 <= when <= time.time() + 4


def test_wrong_use_is_refused_clearly(pool):
    take(pool, "n" * 255)
    take(pool, "größe 1")
    for arguments, status, saying in [
        (["create", "--name", "../up"], USAGE, "slash"),
        (["create", "--name", "a\033[2J"], USAGE, "control characters"),
        (["create", "--name", "n" * 256], USAGE, "255 bytes"),
        (["create", "--name", "größe 1"], FAILED, "exists already"),
        (["delete"], USAGE, "--name is missing"),
        (["delete", "--name", "absent"], FAILED, "no snapshot 'absent'"),
        (["diff", "--from", "größe 1", "--to", "n" * 255], USAGE, "earlier"),
        (["prune", "--keep", "dayly=1"], USAGE, "dayly"),
        (["destroy"], USAGE, "create, list"),
    ]:
        done = routine("snapshot", *arguments, pool.path, status=status)
        assert saying in done.stderr and "\033" not in done.stderr and not done.stdout
    pool.remount("ro")
    for action in "create --name other", f"delete --name {'n' * 255}":
        assert "read-only" in pool.command("snapshot", *action.split(), status=FAILED).stderr
    assert names(pool) == ["größe 1", "n" * 255]


def test_list_says_what_deleting_frees_and_status_what_all_hold(pool):
    write_random(pool.path / "in both", 3 * MIB, 1)
    write_random(pool.path / "in the first", 2 * MIB, 2)
    write_random(pool.path / "live", MIB, 3)
    take(pool, "first")
    (pool.path / "in the first").unlink()
    take(pool, "second")
    (pool.path / "in both").unlink()
    pool.sync()

    def frees():
        return {s["name"]: s["frees_bytes"] for s in pool.json("snapshot", "list")["snapshots"]}

    assert frees() == {"first": 2 * MIB, "second": 0}
    assert re.search(r" 2\.0 MiB +named +first\n", pool.command("snapshot", "list").stdout)
    metrics = parse_metrics(pool.command("status", "--prometheus").stdout)
    assert metrics["mendfs_snapshots"][0][1] == 2
    assert metrics["mendfs_snapshot_bytes"][0][1] == 5 * MIB

    pool.command("snapshot", "delete", "--name", "first", "--wait")
    status = pool.status()
    assert [status[key] for key in ("snapshots", "snapshot_bytes", "used_bytes")] == [
        1, 3 * MIB, 4 * MIB]
    assert frees() == {"second": 3 * MIB}


def test_diff_names_each_kind_of_change_and_escapes_paths(pool):
    for name in "same", "changed", "removed", "old":
        (pool.path / name).write_text(name)
    take(pool, "a")
    (pool.path / "changed").write_text("again")
    (pool.path / "removed").unlink()
    (pool.path / "old").rename(pool.path / "new")
    (pool.path / os.fsdecode(b"\033[2J\n\t\xff")).mkdir()
    expected = ["+\t/\\x1b[2J\\x0a\\x09\\xff", "-\t/removed", "M\t/changed", "R\t/old\t/new"]
    assert sorted(pool.command("snapshot", "diff", "--from", "a").stdout.splitlines()) == expected

    take(pool, "b")
    assert pool.json("snapshot", "diff", "--from", "b") == {"changes": [], "complete": True}
    (pool.path / "same").unlink()
    pool.unmount()
    changes = pool.json("snapshot", "diff", "--from", "a", "--to", "b")["changes"]
    assert sorted(changes, key=lambda change: change["change"]) == [
        {"change": "added", "type": "directory", "path": "/\033[2J\n\t\\xff"},
        {"change": "changed", "type": "file", "path": "/changed"},
        {"change": "removed", "type": "file", "path": "/removed"},
        {"change": "renamed", "type": "file", "path": "/new", "old_path": "/old"},
    ]


@pytest.mark.parametrize("pause", [0, pytest.param(12, marks=pytest.mark.long)])
def test_a_diff_larger_than_any_buffer_waits_for_its_reader(pool, pause):
    take(pool, "empty")
    deep = pool.path.joinpath(*["d" * 250] * 14)
    deep.mkdir(parents=True)
    for number in range(500):
        (deep / str(number)).touch()

    command = [MENDFS, "snapshot", "diff", "--from", "empty", "--json", pool.path]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as slow:
        start = slow.stdout.read(1)
        (pool.path / "empty").mkdir()  # the pool is not held up meanwhile
        (pool.path / "empty").rmdir()
        time.sleep(pause)
        changes = json.loads(start + slow.stdout.read())["changes"]
    assert slow.returncode == 0 and len({change["path"] for change in changes}) == 514

    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as head:
        head.stdout.read(1)
        head.stdout.close()
        assert head.stderr.read() == b""
    assert head.returncode == 0

    with open("/dev/full", "w") as full:
        assert subprocess.run(command, stdout=full, stderr=subprocess.PIPE).returncode == FAILED


def test_prune_never_touches_a_named_snapshot(pool):
    named = ["@GMT-2001.01.01-00.00.00", "mine"]
    take(pool, named[0])
    automatic = [pool.json("snapshot", "create")["name"] for _ in range(3)]
    take(pool, named[1])

    plan = {"deleted": automatic[:1], "kept": automatic[1:], "named": 2}
    assert pool.json("snapshot", "prune", "--keep", "last=2", "--dry-run") == plan
    assert names(pool) == sorted(named + automatic)
    assert pool.json("snapshot", "prune", "--keep", "last=2") == plan
    assert not (pool.path / ".snapshots" / automatic[0]).exists()
    pool.unmount()
    assert pool.json("snapshot", "prune", "--keep", "hourly=0")["deleted"] == automatic[1:]
    assert names(pool.mount()) == named


def test_the_timer_s_service_takes_and_prunes(rig, pool):
    unit = MENDFS.parents[1] / "contrib/mendfs-snapshot@.service"
    keep = re.search(r"^Environment=KEEP=(.*)", unit.read_text(), re.M)[1]
    commands = re.findall(r"^Exec\w+=\S+/mendfs (.*) %f$", unit.read_text(), re.M)
    take(pool, "mine")
    for _ in range(3):
        for command in commands:
            routine(*command.replace("${KEEP}", keep).split(), pool.path)
    assert "mine" in names(pool) and len(names(pool)) in (2, 3)  # an hour may have ended


def test_a_full_pool_says_what_snapshots_hold_and_deletes_one(rig):
    pool = rig.create(3, size=32 * MIB).mount()
    size = fill_up(pool.path / "old", MIB // 4) - 2 * MIB
    os.truncate(pool.path / "old", size)
    pool.sync()
    take(pool, "heavy")
    (pool.path / "old").unlink()
    fill_up(pool.path / "new", 4096)
    with fails_with(errno.ENOSPC):
        write_random(pool.path / "more", 4 * MIB, 1)

    pool.sync()
    assert pool.status()["snapshot_bytes"] == size
    assert f"snapshots hold {size / MIB:.1f} MiB" in pool.command("status").stdout
    pool.command("snapshot", "delete", "--name", "heavy", "--wait")
    assert available(pool.path) > size / 2
    write_random(pool.path / "more", size // 2, 1)
    pool.unmount()
    pool.fsck()


def test_mapped_pages_that_are_lost_are_still_reported_by_the_next_sync(rig):
    pool = rig.create(3, size=32 * MIB).mount()
    take(pool, "a")
    with dirty_pages(pool.path / "mapped", 8 * MIB):
        fill_up(pool.path / "filler", 4096)
        pool.command("snapshot", "diff", "--from", "a")
    assert "mapped pages" in pool.command("sync", status=FAILED).stderr


def test_every_action_works_on_an_unmounted_pool(pool):
    fill(pool.path, 1, large=MIB, small_files=4)
    expected = without_numbers(pool.path)
    pool.unmount()
    assert pool.json("snapshot", "list")["snapshots"] == []
    assert pool.json("snapshot", "create", "--name", "a")["automatic"] is False
    run("rm", "-r", pool.mount().path / "tree-1")
    pool.unmount()

    assert pool.json("snapshot", "rollback", "--name", "a")["rolled_back"]
    assert pool.json("snapshot", "delete", "--name", "a") == {"deleted": ["a"]}
    assert pool.status()["snapshots"] == 0
    pool.fsck("--data")
    assert without_numbers(pool.mount().path) == expected


@pytest.mark.parametrize("name", ["1/tree", "1/journal"])
def test_a_pool_of_the_first_release_takes_its_first_snapshot(rig, name):
    require_root()
    pool, expected = unpack(rig, name)
    before = without_numbers(pool.mount("noatime").path)
    pool.sync()
    written = sum(node["written_bytes"] for node in pool.status()["nodes"])
    view = take(pool, "first")
    assert sum(node["written_bytes"] for node in pool.status()["nodes"]) - written < MIB

    run("find", pool.path, "-mindepth", "1", "-delete")
    assert without_numbers(view) == before
    mendfs("snapshot", "rollback", "--name", "first", pool.path)
    assert contents_of(pool.path) == expected
    pool.unmount()
    pool.fsck("--data")
