"""Whatever was stored is there after any losses that the code tolerates."""

import itertools
import json
import os
import pwd
import random
import shutil
from pathlib import Path

import pytest
from rig import MENDFS, MIB, fill, is_mounted, mendfs, run, snapshot
from users import become_fuse_user


def filled(pool, seed=1, **mount):
    fill(pool.mount(**mount).path, seed)
    return snapshot(pool.path)


def without(pool, *lost):
    return [node for i, node in enumerate(pool.nodes) if i not in lost]


def assert_healthy(pool):
    status = pool.status()
    assert (status["state"], status["tolerates"]) == ("healthy", 2), json.dumps(status)


@pytest.mark.parametrize("kind", ["directory", "loop"])
def test_every_pair_of_six_nodes_may_be_missing(rig, kind):
    pool = rig.create(kind=kind)
    expected = filled(pool)
    for pair in itertools.combinations(range(6), 2):
        pool.remount("ro", without(pool, *pair))
        assert snapshot(pool.path) == expected


@pytest.mark.parametrize("mounted", [True, False], ids=["mounted", "unmounted"])
@pytest.mark.parametrize("kind", ["directory", "loop", "image"])
def test_after_each_repair_two_other_nodes_may_go(rig, kind, mounted):
    pool = rig.create(kind=kind)
    filled(pool)
    for seed, pair in enumerate([(0, 3), (1, 5), (2, 4)], 2):
        pool.remount(nodes=without(pool, *pair))
        fill(pool.path, seed, large=2 * MIB, small_files=4)
        expected = snapshot(pool.path)
        if not mounted:
            pool.unmount()
        kept, pool.nodes = pool.nodes, without(pool, *pair)
        fresh = dict(zip(pair, rig.nodes(2, kind)))
        pool.command("replace", "--wait",
                     *(w for old in pair for w in ("--node", old, "--with", fresh[old])))
        pool.nodes = [fresh.get(i, node) for i, node in enumerate(kept)]
        assert_healthy(pool)
        if not mounted:
            assert_healthy(pool.mount())
    pool.remount(nodes=without(pool, 0, 1))
    assert snapshot(pool.path) == expected


def test_nodes_destroyed_while_mounted_are_rebuilt_in_place(pool):
    fill(pool.path, seed=1)
    expected = snapshot(pool.path)
    pool.remount()
    for lost in 1, 4:
        shutil.rmtree(pool.nodes[lost])
    pool.await_state("degraded")
    assert snapshot(pool.path) == expected

    pool.replace({1: pool.nodes[1], 4: pool.nodes[4]})
    pool.unmount()
    assert pool.fsck("--data")["damaged_files"] == []
    assert snapshot(pool.mount(nodes=without(pool, 0, 5)).path) == expected


@pytest.mark.parametrize("kind", ["directory", "image"])
def test_nodes_may_be_listed_in_any_order_under_new_names(rig, kind):
    pool = rig.create(kind=kind)
    expected = filled(pool)
    pool.unmount()

    # Each takes the name of another.
    names = list(pool.nodes)
    parked = [node.rename(rig.path("parked")) for node in pool.nodes]
    moved = [node.rename(name) for node, name in zip(parked, names[2:] + names[:2])]
    pool.mount(nodes=random.Random(1).sample(moved, 6))
    assert snapshot(pool.path) == expected
    assert pool.status()["state"] == "healthy"
    assert [node["path"] for node in pool.status()["nodes"]] == list(map(str, moved))


def test_a_pool_may_mix_kinds_of_node_and_an_image_may_become_a_device(rig):
    pool = rig.create(rig.nodes(2) + rig.nodes(2, "image") + rig.nodes(2, "loop"))
    expected = filled(pool)
    pool.unmount()
    pool.nodes[2] = rig.loop(image=pool.nodes[2])
    assert snapshot(pool.mount(nodes=without(pool, 0, 4)).path) == expected


def test_paths_may_have_spaces_and_slashes_or_be_relative_or_links(rig):
    home = rig.directory("a b,c@d\\e ")
    (home / "mount point").mkdir()
    (home / "real").mkdir()
    (home / "node link").symlink_to("real")
    (home / "mount link").symlink_to("mount point")
    nodes = ["with space", "slash/", "./dot", f"../{home.name}/up//", "node link", home / "ü,\n"]

    def here(*arguments, **options):
        return mendfs(*arguments, cwd=home, **options)

    here("create", "--size", "64m", *nodes)
    here("mount", *nodes, "mount link/")
    try:
        assert is_mounted(home / "mount point")
        fill(home / "mount point", seed=1, large=MIB)
        expected = snapshot(home / "mount point")
        here("sync", "./mount point/")
        here("status", "mount link")
        mendfs("status", ".", cwd=home / "mount point")
        shutil.rmtree(home / "slash")
        here("replace", "--node", "slash/", "--with", "new one/", "--wait", "mount point")
        here("unmount", "mount link/")
        nodes[1] = "new one"
        here("fsck", "--data", *nodes)
        here("mount", *nodes[:4], "mount point")
        assert snapshot(home / "mount point") == expected
    finally:
        here("unmount", "mount point", status=None)
    assert not is_mounted(home / "mount point")


def test_the_command_after_a_plain_umount_waits_for_the_last_commit(pool):
    fill(pool.path, seed=1)
    expected = snapshot(pool.path)
    run("fusermount3", "-u", pool.path)
    ending, pool.daemon = pool.daemon, None
    assert snapshot(pool.mount().path) == expected
    assert ending.wait(60) == 0


def uses_io_uring(pool):
    links = []
    for descriptor in Path(f"/proc/{pool.daemon.pid}/fd").iterdir():
        links.append(os.path.realpath(descriptor))
    return any("io_uring" in link for link in links)


@pytest.mark.parametrize("kind", ["directory", "loop"])
def test_threads_stand_in_for_io_uring(rig, kind, monkeypatch):
    monkeypatch.setenv("MENDFS_IO", "threads")
    pool = rig.create(kind=kind)
    expected = filled(pool)
    pool.remount(nodes=without(pool, 1, 2))
    assert snapshot(pool.path) == expected
    pool.replace(dict(zip((1, 2), rig.nodes(2, kind))))
    assert not uses_io_uring(pool)

    monkeypatch.delenv("MENDFS_IO")
    pool.remount(nodes=without(pool, 0, 3))
    assert snapshot(pool.path) == expected


ORDINARY_USE = """
    trap 'mendfs unmount mnt' ERR
    mkdir mnt
    mendfs create --size 64M n{0..5}
    mendfs mount n{0..5} mnt
    cp -r original mnt
    mendfs sync mnt
    mendfs status mnt
    mendfs unmount mnt

    rm -r n1 n2
    mendfs mount n{0..5} mnt
    diff -r original mnt/original
    mendfs replace --node 1 --with n1 --wait mnt
    mendfs unmount mnt
    mendfs replace --node 2 --with n2 n{0..5}
    mendfs repair n{0..5}
    mendfs fsck --data n{0..5}

    mendfs mount n{1..4} mnt
    diff -r original mnt/original
    stat -c 'owner %u' mnt mnt/original
    mendfs unmount mnt
"""


def test_an_ordinary_user_can_do_it_all_on_directories(rig):
    home, scratch = rig.directory("home"), rig.directory("scratch")
    rig.adopt([])
    shutil.copy(MENDFS, home / "mendfs")
    fill(home, seed=1).rename(home / "original")
    user = os.geteuid() or pwd.getpwnam("nobody").pw_uid
    run("chown", "-Rh", user, home)

    done = run("bash", "-exc", ORDINARY_USE, cwd=home,
               env=os.environ | {"PATH": f"{home}:{os.defpath}"},
               preexec_fn=None if os.geteuid() else lambda: become_fuse_user(user, scratch))
    assert done.stdout.count(f"owner {user}\n") == 2
