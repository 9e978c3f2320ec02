"""Reports of damage and of a full pool lead to the snapshots that have a part in them."""

import os

from rig import MIB, json_of, wait_until, write_random
from snapshots import take
from test_monitoring import ruin
from test_space import fill_up


def test_damage_in_a_snapshot_is_reported_where_the_mount_shows_it(pool):
    real = pool.path / ".snapshots"
    real.mkdir()
    write_random(real / "file", 6 * MIB, 1)
    take(pool, "a")
    pool.unmount()
    ruin(pool)
    pool.mount("snapdir=früher")

    expected = ["/.snapshots/file", "/früher/a/.snapshots/file"]
    for command in "scrub", "status":
        damaged = json_of(pool.command(command, "--json", status=1))["damaged_files"]
        assert [file["path"] for file in damaged] == expected
    assert all(os.path.isfile(f"{pool.path}{path}") for path in expected)

    (real / "file").unlink()
    assert "`mendfs snapshot delete`" in pool.command("status", status=1).stdout
    pool.command("snapshot", "delete", "--name", "a", "--wait")
    pool.await_state("healthy")


def test_a_full_pool_says_that_snapshots_hold_metadata_too(rig):
    heard, hook = rig.path("heard"), rig.path("hook")
    hook.write_text(f'#!/bin/sh\necho "$MENDFS_MESSAGE" >>{heard}\n')
    hook.chmod(0o755)
    heard.touch()
    pool = rig.create(3, size=16 * MIB).mount(f"on_event={hook}")
    take(pool, "a")
    fill_up(pool.path / "filler", MIB // 4)
    for number in range(10000):
        try:
            (pool.path / f"{number:0250}").touch()
        except OSError:
            break
    pool.sync()

    assert "snapshots hold 0 B, besides metadata" in pool.command("status").stdout
    wait_until(lambda: "any snapshots that have them, or add a node\n" in heard.read_text(),
               "the event catalog-full")
