"""Directories and images on btrfs, XFS, tmpfs and overlayfs, filled to the brim."""

import contextlib
import errno
import os
import random
import shutil
from pathlib import Path

import pytest
from rig import (KIB, LONG, MIB, fill, mendfs, opened, require, require_program, require_root, run,
                 snapshot, write_random)

NODE_BYTES = 48 * MIB


class Hosts:
    def __init__(self, rig):
        require_root()
        self.rig, self.mounts = rig, []

    def mount(self, *arguments):
        path = self.rig.directory("host")
        run("mount", *arguments, path)
        self.mounts.append(path)
        return path

    def overlay(self, beneath):
        lower, upper, work = (beneath / self.rig.path(n).name for n in ("lower", "upper", "work"))
        for path in lower, upper, work:
            path.mkdir()
        options = f"lowerdir={lower},upperdir={upper},workdir={work}"
        return self.mount("-t", "overlay", "-o", options, "overlay")

    def make(self, kind):
        name = kind.split()[0]
        require(f"\t{name}\n" in Path("/proc/filesystems").read_text()
                or shutil.which("modprobe") and not run("modprobe", name, status=None).returncode,
                f"the kernel has no {name}")
        if name == "overlay":
            return self.overlay(self.make(kind.split()[-1]))
        if name == "tmpfs":
            return self.mount("-t", "tmpfs", "-o", "size=200M", "tmpfs")
        require_program(f"mkfs.{name}")
        disk = self.rig.loop(320 * MIB)
        run(f"mkfs.{name}", "-q", disk)
        return self.mount(disk)


@pytest.fixture
def hosts(rig):
    made = Hosts(rig)
    yield made
    for path in reversed(made.mounts):
        run("umount", "--lazy", path)


@contextlib.contextmanager
def until_full():
    try:
        yield
    except OSError as error:
        assert error.errno == errno.ENOSPC


def crowd(host):
    """Takes all the room that is left, as another program would."""
    with opened(host / "intruder") as intruder:
        for step in 8 * MIB, 256 * KIB, 4 * KIB:
            with until_full():
                while True:
                    os.posix_fallocate(intruder, os.fstat(intruder).st_size, step)
            os.fsync(intruder)


def write_until_full(path):
    """Returns what was accepted. Only write() may say ENOSPC, and every fsync must work."""
    rng, accepted = random.Random(2), bytearray()
    with opened(path) as file:
        while True:
            piece, before = rng.randbytes(200 * KIB), len(accepted)
            with until_full():
                accepted += piece[:os.write(file, piece)]
            if len(accepted) == before or rng.random() < 0.1:
                os.fsync(file)
            if len(accepted) == before:
                return bytes(accepted)


def commit_often(pool, times=40):
    for _ in range(times):
        os.utime(pool.path)
        with opened(pool.path, os.O_RDONLY) as top:
            os.fsync(top)


def assert_sound(pool):
    status = pool.status()
    assert status["state"] == "healthy", pool.log.read_text()
    assert not any(node["write_errors"] for node in status["nodes"]), pool.log.read_text()


def make_pool(rig, host, kind):
    nodes = [host / f"node{i}" for i in range(3)]
    for node in nodes if kind == "image" else []:
        run("truncate", "-s", NODE_BYTES, node)
    return rig.create(nodes, "2+1", size=NODE_BYTES)


def files_of(pool):
    return [file for node in pool.nodes for file in (node.iterdir() if node.is_dir() else [node])]


def make_copy_on_write(pool):
    """As nodes are that were copied there, or made by the first release."""
    for file in files_of(pool):
        run("cp", "--reflink=never", "--sparse=never" if "label" in file.name else "--sparse=auto",
            file, f"{file}.new")
        os.rename(f"{file}.new", file)


def share(host, pool, how):
    if how == "snapshot":
        run("btrfs", "subvolume", "snapshot", "-r", host, host / "snapshot")
    for number, file in enumerate(files_of(pool) if how == "reflink" else []):
        run("cp", "--reflink=always", file, host / f"copy{number}")


CASES = [
    ("btrfs", "directory", "new"),
    ("btrfs", "directory", "copied"),
    ("btrfs", "directory", "snapshot"),
    ("btrfs", "image", "copied"),
    ("xfs", "directory", "reflink"),
    ("tmpfs", "directory", "new"),
    ("overlay on btrfs", "directory", "new"),
    *LONG * [
        ("btrfs", "image", "new"),
        ("btrfs", "image", "snapshot"),
        ("xfs", "directory", "new"),
        ("xfs", "image", "new"),
        ("xfs", "image", "reflink"),
        ("tmpfs", "image", "new"),
        ("overlay on xfs", "directory", "new"),
        ("overlay on btrfs", "image", "copied"),
    ],
]


@pytest.mark.parametrize("filesystem, kind, history", CASES)
def test_a_full_host_refuses_writes_and_never_a_commit(rig, hosts, filesystem, kind, history):
    host = hosts.make(filesystem)
    pool = make_pool(rig, host, kind).mount()
    tree = fill(pool.path, seed=1, large=3 * MIB, small_files=10)
    write_random(pool.path / "deleted", 4 * MIB, seed=1)
    pool.sync()
    (pool.path / "deleted").unlink()
    if history == "copied":
        pool.unmount()
        make_copy_on_write(pool)
        pool.mount()
    pool.sync()
    expected = snapshot(tree)
    share(host, pool, history)
    crowd(host)

    accepted = write_until_full(pool.path / "file")
    commit_often(pool)
    assert_sound(pool)
    pool.remount()
    assert snapshot(tree) == expected and (pool.path / "file").read_bytes() == accepted
    shutil.rmtree(tree)
    pool.sync()
    assert_sound(pool)

    (host / "intruder").unlink()
    run("sync", "-f", host)
    assert_sound(pool)  # which has the pool look at its hosts again
    write_random(pool.path / "later", 8 * MIB, seed=1)
    pool.unmount()
    pool.fsck("--data")


@pytest.mark.parametrize("filesystem, history", [
    ("btrfs", "copied"), ("xfs", "reflink"), *LONG * [("btrfs", "new"), ("xfs", "new")]])
def test_a_host_that_fills_up_after_a_crash_still_mounts(rig, hosts, filesystem, history):
    host = hosts.make(filesystem)
    pool = make_pool(rig, host, "directory")
    if history == "copied":
        make_copy_on_write(pool)
    share(host, pool, history)
    contents = write_random(pool.mount().path / "file", 700 * KIB, seed=1)
    commit_often(pool, 1)
    pool.kill()
    run("sync", "-f", host)
    crowd(host)

    assert (pool.mount().path / "file").read_bytes() == contents
    (pool.path / "file").unlink()
    pool.sync()
    assert_sound(pool)


def test_a_host_with_nothing_left_to_give_is_named_and_can_be_read(rig, hosts):
    host = hosts.make("btrfs")
    pool = make_pool(rig, host, "directory").mount()
    contents = write_random(pool.path / "file", MIB, seed=1)
    pool.unmount()
    share(host, pool, "snapshot")
    crowd(host)

    said = mendfs("mount", *pool.nodes, pool.path, status=1).stderr
    assert "free some space" in said and "-o ro" in said and "salvage" not in said
    assert (pool.mount("ro").path / "file").read_bytes() == contents
    pool.unmount()
    (host / "intruder").unlink()
    assert (pool.mount().path / "file").read_bytes() == contents
    pool.await_state("healthy")


def test_subvolumes_bind_mounts_and_overlays_of_one_disk_are_one_host(rig, hosts):
    host = hosts.make("btrfs")
    for name in "ab":
        run("btrfs", "subvolume", "create", host / name)
    places = [host / "a", hosts.mount("--bind", host / "b"), hosts.overlay(host)]
    room = shutil.disk_usage(host).free
    pool = rig.create([place / "node" for place in places], "2+1", size=1024 * MIB)
    assert "3 nodes are on the same filesystem" in pool.created.stderr

    promised = shutil.disk_usage(pool.mount().path).free
    assert 0.6 < promised / (room * 2 / 3) < 1
    accepted = write_until_full(pool.path / "file")
    assert len(accepted) > 0.9 * promised
    assert_sound(pool)
    assert (pool.remount().path / "file").read_bytes() == accepted


def test_two_disks_of_one_size_are_two_hosts(rig, hosts):
    places = [hosts.make("btrfs"), hosts.make("overlay on btrfs"), hosts.make("tmpfs")]
    assert rig.create([place / "node" for place in places]).created.stderr == ""
