"""Disks vanish, fail, hang and come back, while applications read and write."""

import contextlib
import errno
import fcntl
import os
import re
import shutil
import struct

import pytest
from layout import BLOCK, Slots, flip_bit
from load import Load, await_health, await_node, await_rebuild, node_status, read_uncached
from rig import MIB, fails_with, mendfs, opened, run, wait_until, write_random

EXT4_IOC_SHUTDOWN, WITHOUT_FLUSHING = 0x8004587D, 2
SLOWLY = "repair_rate=512k"


def pull(rig, node):
    """Returns where the directory has gone."""
    return node.rename(rig.path("pulled"))


def empty(directory):
    for file in directory.iterdir():
        file.unlink()


def contents(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


@pytest.mark.parametrize("fate", ["deleted", "emptied", "renamed", "unmounted"])
def test_a_directory_that_goes_is_noticed_and_nothing_is_written_in_its_place(rig, fate):
    nodes = rig.nodes(6)
    with contextlib.ExitStack() as cleanup:
        if fate == "unmounted":
            run("mount", "--bind", rig.directory("disk"), nodes[2])
            cleanup.callback(run, "umount", "--lazy", nodes[2], status=None)
        pool = rig.create(nodes).mount()
        with Load(pool) as load:
            {"deleted": shutil.rmtree, "emptied": empty, "renamed": lambda node: pull(rig, node),
             "unmounted": lambda node: run("umount", "--lazy", node)}[fate](nodes[2])
            wait_until(lambda: "node 2" in pool.log.read_text(), "it is noticed unasked", 15)
            load.advance()
            assert pool.node_states()[2] == "missing"
            assert pool.status()["tolerates"] == 1

    pool.remount()
    assert list(nodes[2].glob("*")) == []
    assert nodes[2].exists() == (fate in ("emptied", "unmounted"))
    pool.replace({2: nodes[2]})
    load.verify_without(0, 1)


def test_an_idle_pool_notices_a_loss(rig, pool):
    pull(rig, pool.nodes[4])
    wait_until(lambda: "is degraded" in pool.log.read_text(), "it is noticed", 15)


@contextlib.contextmanager
def unplugged(loop):
    loop.unplug()
    yield
    loop.plug()


@contextlib.contextmanager
def read_only(loop):
    run("blockdev", "--setro", loop)
    try:
        yield
    finally:
        run("blockdev", "--setrw", loop)


@pytest.mark.parametrize("fault, cause", [(unplugged, "disappeared"), (read_only, "read-only")])
def test_a_device_that_shrinks_or_turns_read_only_is_out_until_it_recovers(rig, fault, cause):
    pool = rig.create(kind="loop").mount()
    with Load(pool) as load:
        with fault(pool.nodes[1]):
            await_node(pool, 1, "missing", "failed")
            load.advance()
            assert cause in node_status(pool, 1)["cause"]
        await_health(pool)
    load.verify_without(2, 3)


def test_a_device_that_shrinks_under_a_write_is_missing_and_not_full(rig):
    pool = rig.create(kind="loop").mount()
    write_random(pool.path / "file", 100, seed=1)
    pool.command("scrub")
    with unplugged(pool.nodes[1]):
        (pool.path / "directory").mkdir()
        pool.sync()
        await_node(pool, 1, "missing", "failed")
        node = node_status(pool, 1)
        assert (node["state"], node["cause"]) == ("missing", "it has disappeared")


def on_its_own_filesystem(rig, kind):
    """A pool whose node 0 lies on an ext4 that the test may harm, and where that is mounted."""
    host = rig.ext4(160 * MIB)
    node = rig.loop(128 * MIB, host / "disk") if kind == "loop" else host / "node"
    return rig.create([node, *rig.nodes(5)]), host


@pytest.mark.parametrize("kind", ["loop", "directory"])
def test_a_disk_that_returns_errors_is_failed(rig, kind):
    pool, host = on_its_own_filesystem(rig, kind)
    with Load(pool.mount()) as load:
        with opened(host, os.O_RDONLY) as filesystem:
            fcntl.ioctl(filesystem, EXT4_IOC_SHUTDOWN, struct.pack("I", WITHOUT_FLUSHING))
        await_node(pool, 0, "failed", "missing")
        load.advance()
        row = node_status(pool, 0)
        assert kind == "directory" or row["read_errors"] + row["write_errors"] > 0
        pool.replace({0: rig.directory()})
    load.verify_without(4, 5)


@contextlib.contextmanager
def frozen(host):
    """Writes hang, and on a loop device so do the reads behind them."""
    run("fsfreeze", "--freeze", host)
    try:
        yield
    finally:
        run("fsfreeze", "--unfreeze", host)


@pytest.mark.parametrize("kind", ["loop", "directory"])
def test_reads_and_status_go_around_a_disk_that_is_spinning_up(rig, kind):
    pool, host = on_its_own_filesystem(rig, kind)
    with Load(pool.mount("deadline=10m")) as load:
        with frozen(host):
            await_node(pool, 0, "slow")
            load.reader.advance(30)
            assert pool.node_states() == ["slow"] + ["online"] * 5
        await_health(pool)
    assert "out of the pool" not in pool.log.read_text()
    load.verify_without(4, 5)


@pytest.mark.parametrize("kind", ["loop", "directory"])
def test_a_hung_disk_is_failed_at_the_deadline_and_returns_when_it_wakes(rig, kind):
    pool, host = on_its_own_filesystem(rig, kind)
    with Load(pool.mount("deadline=3s")) as load:
        with frozen(host):
            await_node(pool, 0, "failed")
            load.advance()
            assert node_status(pool, 0)["cause"] == "it stopped answering"
        await_health(pool)
    load.verify_without(4, 5)


def test_a_hung_disk_does_not_hold_up_unmounting(rig):
    pool, host = on_its_own_filesystem(rig, "loop")
    load = Load(pool.mount("deadline=3s"))
    with frozen(host):
        load.files["late"] = write_random(pool.path / "late", MIB, seed=2)
        mendfs("unmount", pool.path, timeout=60)
        ending, pool.daemon = pool.daemon, None
        pool.mount(nodes=pool.nodes[1:])
        load.verify()
    assert ending.wait(60) == 0


@pytest.mark.parametrize("when", ["mounted", "next mount"])
@pytest.mark.parametrize("where", ["same path", "other path"])
def test_a_disk_that_comes_back_receives_only_what_it_missed(rig, when, where):
    pool = rig.create(kind="loop").mount()
    load, disk = Load(pool, old=48 * MIB), pool.nodes[3]
    with load:
        disk.unplug()
        await_node(pool, 3, "missing", "failed")
        load.files["missed"] = write_random(pool.path / "missed", 4 * MIB, seed=2)
    if when == "next mount":
        pool.unmount()
    if where == "same path":
        disk.plug()
    else:
        pool.nodes[3] = rig.loop(image=disk.image)
    if when == "next mount":
        pool.mount()

    await_health(pool)
    assert node_status(pool, 3)["path"] == str(pool.nodes[3])
    assert MIB <= pool.status()["repair"]["overall"]["rebuilt_bytes"] < 48 * MIB / 4 / 2
    load.verify_without(0, 1)


def test_a_directory_that_has_moved_is_let_in_by_its_new_path(rig, pool):
    with Load(pool) as load:
        pool.nodes[5] = pull(rig, pool.nodes[5])
        await_node(pool, 5, "missing")
        load.advance()
        pool.command("online", "--node", pool.nodes[5], "--wait")
        await_health(pool)
    load.verify_without(0, 1)


def flap_until_barred(rig, pool, node):
    for flaps in range(1, 20):
        away = pull(rig, pool.nodes[node])
        await_node(pool, node, "missing", "failed")
        away.rename(pool.nodes[node])
        if node_status(pool, node)["barred"]:
            return flaps
        await_node(pool, node, "online", "rebuilding")


def test_a_flapping_disk_stays_out_until_the_user_lets_it_in(rig, pool):
    with Load(pool) as load:
        assert flap_until_barred(rig, pool, 1) == 6
    pool.remount()
    assert pool.node_states()[1] == "failed"
    assert f"mendfs online --node 1 {pool.path}" in pool.command("status", status=1).stdout
    pool.unmount()

    # It must not lock the user out on the day that the pool cannot do without it.
    spared = rig.adopt([shutil.copytree(node, rig.path("copy")) for node in pool.nodes[:4]])
    refusal = mendfs("mount", *spared.nodes, spared.path, status=1)
    assert "mendfs online" in refusal.stderr
    assert read_uncached(spared.mount("ro,salvage").path / "old") == load.files["old"]
    spared.unmount()
    spared.command("online", "--node", 1)
    assert read_uncached(spared.mount().path / "old") == load.files["old"]
    spared.unmount()

    pool.mount().command("online", "--node", 1, "--wait")
    await_health(pool)
    load.verify_without(2, 3)


def begin_slow_rebuild(rig, pool, node):
    """Returns the old directory, which is out of the way."""
    old = pull(rig, pool.nodes[node])
    pool.nodes[node] = rig.directory()
    pool.command("replace", "--node", node, "--with", pool.nodes[node])
    await_rebuild(pool)
    return old


def test_a_second_node_fails_during_a_rebuild(rig):
    pool = rig.create().mount("repair_rate=2m")
    with Load(pool, old=24 * MIB) as load:
        begin_slow_rebuild(rig, pool, 0)
        shutil.rmtree(pool.nodes[3])
        assert pool.status()["tolerates"] == 0
        load.advance()
        await_node(pool, 0, "online", timeout=90)
        pool.await_state("degraded")  # once the repair is committed
        assert pool.status()["tolerates"] == 1
    pool.remount().replace({3: rig.directory()})
    load.verify_without(1, 2)


def test_the_replacement_fails_during_a_rebuild(rig):
    pool = rig.create().mount(SLOWLY)
    with Load(pool, old=16 * MIB) as load:
        begin_slow_rebuild(rig, pool, 0)
        shutil.rmtree(pool.nodes[0])
        await_node(pool, 0, "missing")
        load.advance()
        wait_until(lambda: pool.status()["state"] == "degraded", "the repair has given up")
        assert pool.status()["tolerates"] == 1
        pool.nodes[0] = rig.directory()
        pool.command("replace", "--node", 0, "--with", pool.nodes[0])
    await_health(pool.remount())
    load.verify_without(1, 2)


def test_the_old_disk_returns_during_the_rebuild_and_is_copied_from(rig):
    pool = rig.create().mount(SLOWLY)
    with Load(pool, old=16 * MIB) as load:
        path = pool.nodes[0]
        begin_slow_rebuild(rig, pool, 0).rename(path)
        wait_until(lambda: pool.status()["tolerates"] == 2, "it is back")
    await_health(pool.remount(nodes=[path, *pool.nodes]))
    assert pool.status()["repair"]["overall"]["copied_bytes"] > 0
    wait_until(lambda: os.listdir(path) == [], "the old node is erased")
    load.verify_without(1, 2)


def test_the_old_disk_returns_after_it_was_replaced_and_is_left_alone(rig, pool):
    with Load(pool) as load:
        path = pool.nodes[0]
        old = pull(rig, path)
        pool.replace({0: rig.directory()})
        old.rename(path)
        before = contents(path)

        # With a node absent, the pool is looking at every path that it knows.
        away = pull(rig, pool.nodes[1])
        await_node(pool, 1, "missing")
        away.rename(pool.nodes[1])
        await_health(pool)
        assert "replaced" in pool.command("online", "--node", path, status=1).stderr
    pool.remount(nodes=[path, *pool.nodes])
    assert f"{path} is left out: it has been replaced" in pool.log.read_text()
    assert contents(path) == before
    load.verify_without(1, 2)


def rot_columns(pool, columns):
    """A block of each column on every node. No two nodes lose the same part of a code word."""
    for i, node in enumerate(pool.nodes):
        for slot in columns[i]:
            flip_bit(node / "mendfs.slots", slot + i * BLOCK + 17)


def test_rot_on_all_nodes_is_healed_by_reads_and_the_rest_by_scrub(rig):
    pool = rig.create(code="rs:4+2").mount()
    load = Load(pool, old=16 * MIB)
    pool.remount()
    columns = [Slots(node).columns() for node in pool.nodes]
    with load:
        rot_columns(pool, columns)
        assert read_uncached(pool.path / "old") == load.files["old"]
        wait_until(lambda: "healthy" == pool.status()["state"], "what was read is healed")
        assert all(node["checksum_errors"] for node in pool.status()["nodes"])
        assert pool.json("scrub")["bad_blocks"] == 0

        # Now also what no read touches.
        rot_columns(pool, columns)
        for node in pool.nodes:
            flip_bit(node / "mendfs.label0", 30)
        report = pool.json("scrub")
        assert report["healed_blocks"] == report["bad_blocks"] > 6
    assert pool.json("scrub")["bad_blocks"] == 0
    load.verify_without(0, 1)


@pytest.mark.parametrize("when", ["unmounted", "pulled", "in place"])
def test_a_node_that_is_rolled_back_is_brought_up_to_date(rig, pool, when):
    load, node = Load(pool), pool.nodes[2]
    pool.unmount()
    old = shutil.copytree(node, rig.path("old"))
    pool.mount()
    load.files["old"] = write_random(pool.path / "old", 8 * MIB, seed=2)
    pool.remount()

    if when == "unmounted":
        pool.unmount()
        shutil.rmtree(node)
        old.rename(node)
        pool.mount()
    with load:
        if when == "pulled":
            shutil.rmtree(node)
            await_node(pool, 2, "missing")
            old.rename(node)
        elif when == "in place":
            for file in old.iterdir():
                run("dd", f"if={file}", f"of={node / file.name}", "bs=1M", "conv=notrunc,fsync")
            pool.command("scrub")
        await_health(pool)
    assert when == "in place" or "old copy of itself" in pool.log.read_text()
    load.verify_without(0, 1)


@pytest.mark.parametrize("unmounted", [False, True], ids=["mounted", "unmounted meanwhile"])
def test_past_tolerance_writes_fail_and_all_that_was_committed_returns(rig, pool, unmounted):
    with Load(pool) as load:
        load.advance()
    pool.sync()

    with fails_with(errno.EIO), opened(pool.path / "doomed") as file:
        for i in range(10000):
            os.pwrite(file, bytes([i % 256]) * 100000, i % 50 * 100000)
            if i == 30:
                away = [pull(rig, node) for node in pool.nodes[:3]]
            if i % 20 == 0:
                os.fsync(file)
    pool.await_state("suspended")
    with fails_with(errno.EIO):
        os.mkdir(pool.path / "directory")
    with fails_with(errno.EIO):
        for at in range(0, 8 * MIB, 16 * BLOCK):
            assert read_uncached(pool.path / "old", at, 9) == load.files["old"][at:at + 9]
    for command in ("scrub",), ("repair",), ("replace", "--node", 0, "--with", rig.path("new")):
        assert re.search("nodes are (missing|back)", pool.command(*command, status=1).stderr)
    if unmounted:
        pool.unmount(status=1)

    for old, node in zip(away, pool.nodes):
        old.rename(node)
    await_health(pool.mount() if unmounted else pool)
    with load:
        load.advance()
    load.verify_without(3, 4)


def test_salvage_gives_whatever_can_be_read_and_names_the_rest(rig, pool):
    load = Load(pool, old=16 * MIB)
    pool.unmount()
    holders = [node for node in pool.nodes if b"SQLite format" in Slots(node).bytes]
    pool.nodes = [holders[0], *[node for node in pool.nodes if node not in holders][:2]]
    assert "ro,salvage" in mendfs("mount", *pool.nodes, pool.path, status=1).stderr

    before = [contents(node) for node in pool.nodes]
    [damaged] = pool.mount("ro,salvage").status()["damaged_files"]
    assert damaged["path"] == "/old"
    readable = 0
    with opened(pool.path / "old", os.O_RDONLY) as file:
        for at in range(0, 16 * MIB, 9 * BLOCK):
            if any(start < at + BLOCK and at < start + size for start, size in damaged["ranges"]):
                with fails_with(errno.EIO):
                    os.pread(file, BLOCK, at)
            else:
                assert os.pread(file, BLOCK, at) == load.files["old"][at:at + BLOCK]
                readable += 9 * BLOCK
    assert 0.3 < readable / (16 * MIB) < 0.7
    pool.unmount()
    assert [contents(node) for node in pool.nodes] == before


def test_a_clone_is_refused_by_name_and_never_let_in(rig, pool):
    load = Load(pool, old=MIB)
    pool.unmount()
    clone = shutil.copytree(pool.nodes[1], rig.path("clone"))
    before = contents(rig.root)
    message = mendfs("mount", *pool.nodes, clone, pool.path, status=1).stderr
    assert f"{pool.nodes[1]} and {clone} are clones" in message and "list only" in message
    assert contents(rig.root) == before

    before = contents(clone)
    pool.mount()
    for command in "add", "online":
        assert "clone" in pool.command(command, "--node", clone, status=1).stderr
    assert contents(clone) == before
    load.verify_without(2, 3)


def test_halves_that_were_mounted_apart_are_refused_with_a_way_out(rig):
    pool = rig.create(4, "rs:2+2")
    left, right = pool.nodes[:2], pool.nodes[2:]
    assert "-o degraded" in mendfs("mount", *left, pool.path, status=1).stderr
    for half, word in (left, "left"), (right, "right"):
        (pool.mount("degraded", half).path / word).write_text(word)
        pool.unmount()

    before = contents(rig.root)
    for command in ("mount", *pool.nodes, pool.path), ("repair", *pool.nodes):
        message = mendfs(*command, status=1).stderr
        assert all(f"{a}, {b}" in message for a, b in (left, right))
        assert "diverged" in message and "mendfs replace --force" in message
    assert "diverged" in mendfs("fsck", "-y", *pool.nodes, status=8).stderr
    assert contents(rig.root) == before

    pool.mount("degraded", left)
    before = contents(right[0])
    assert "mounted apart" in pool.command("online", "--node", right[0], status=1).stderr
    assert contents(right[0]) == before
    pool.replace({2: right[0], 3: right[1]}, "--force")
    assert os.listdir(pool.remount("degraded", right).path) == ["left"]
