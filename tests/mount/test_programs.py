"""Real programs on a mount that is healthy, and on one that lacks two nodes."""

import os
import re
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from rig import GIB, LONG, MIB, REPOSITORY, fill, require_program, require_root, run

SCALE = 20 if LONG else 1


@pytest.fixture(params=[0, 2], ids=["healthy", "two nodes gone"])
def used(request, rig):
    """A mounted pool, whose `afresh()` empties the kernel's caches. It must then pass fsck."""
    pool = rig.create(size=GIB if LONG else 128 * MIB)
    present = pool.nodes[request.param:]
    pool.afresh = lambda: pool.remount(nodes=present)
    yield pool.mount(nodes=present)
    pool.unmount()
    pool.command("repair")
    pool.fsck("-n", "--data")


def test_fio_verifies_what_it_wrote(used):
    require_program("fio")
    jobs = {
        "sequential": ["--rw=write", "--bs=1m"],
        "unaligned": ["--rw=randwrite", "--bsrange=1000-70000", "--bs_unaligned", "--fsync=64"],
        "direct": ["--rw=randwrite", "--bs=16k", "--direct=1", "--ioengine=libaio", "--iodepth=16"],
        "mapped": ["--rw=randwrite", "--bs=8k", "--ioengine=mmap"],
    }
    command = ["fio", f"--size={4 * SCALE}m", "--verify=crc32c", "--verify_fatal=1",
               "--verify_state_save=0", "--group_reporting"]
    command += [word for name, options in jobs.items() for word in (f"--name={name}", *options)]
    run(*command, cwd=used.path, timeout=500)
    again = run(command[0], "--verify_only", *command[1:], cwd=used.afresh().path, timeout=500)
    assert "READ:" in again.stdout


STRESSORS = """access chdir chmod chown copy-file dentry dir dirdeep dirmany fallocate fcntl
    filename flock fpunch fsize getdent hdd iomix link lockf lockofd mknod open readahead rename
    seek symlink touch utime xattr""".split()
SMALL = """--chdir-dirs 64 --copy-file-bytes 128m --dentries 128 --dir-dirs 64 --dirdeep-inodes 200
    --fallocate-bytes 4m --hdd-bytes 2m --iomix-bytes 2m --readahead-bytes 2m
    --seek-size 2m""".split()


def test_stress_ng_verifies_its_filesystem_stressors(used):
    require_program("stress-ng")
    require_root()
    stressors = [word for name in STRESSORS for word in (f"--{name}", 1)]
    done = run("stress-ng", "--verify", "--timeout", 2 * SCALE, "--temp-path", used.path,
               *stressors, *SMALL, timeout=500)
    assert not re.search("fail:|error:", done.stdout + done.stderr)


def test_dbench_runs_without_an_error(used):
    require_program("dbench")
    done = run("dbench", "-D", used.path, "-t", 2 * SCALE, 3, timeout=500)
    assert "Throughput" in done.stdout and not re.search(r"ERROR|\[\d+\].*failed", done.stdout)


def test_git_clones_collects_and_checks(used):
    require_program("git")
    environment = os.environ | {"GIT_CONFIG_GLOBAL": os.devnull}

    def git(*arguments):
        return run("git", "-c", "user.name=test", "-c", "user.email=test@localhost", *arguments,
                   cwd=used.path, env=environment).stdout

    git("init", "origin")
    for folder in "codes", "backend", "fs":
        run("cp", "-r", REPOSITORY / folder, used.path / "origin")
        git("-C", "origin", "add", ".")
        git("-C", "origin", "commit", "-m", folder)
    git("clone", "--no-local", "origin", "clone")
    git("-C", "clone", "gc", "--prune=now")
    used.afresh()
    for repository in "origin", "clone":
        git("-C", repository, "fsck", "--full", "--strict")
        assert git("-C", repository, "status", "--porcelain") == ""
    run("diff", "-r", "-x", ".git", "origin", "clone", cwd=used.path)


def test_sqlite_keeps_every_transaction_in_wal_mode(used):
    def connect():
        return closing(sqlite3.connect(used.path / "db", timeout=300, isolation_level=None))

    def insert(writer):
        with connect() as database:
            database.execute("PRAGMA wal_autocheckpoint = 50")
            for _ in range(30 * SCALE):
                database.execute("INSERT INTO item VALUES (?, randomblob(9000))", [writer])

    with connect() as database:
        assert database.execute("PRAGMA journal_mode = WAL").fetchall() == [("wal",)]
        database.execute("CREATE TABLE item (writer, value UNIQUE)")
        with ThreadPoolExecutor(3) as threads:
            list(threads.map(insert, range(3)))
    used.afresh()
    with connect() as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        counts = database.execute("SELECT count(*) FROM item GROUP BY writer").fetchall()
        assert counts == [(30 * SCALE,)] * 3


def test_a_second_rsync_finds_nothing_to_do(rig, used):
    require_program("rsync")
    require_root()
    tree = fill(rig.directory("source"), seed=1, large=2 * MIB)
    os.mkfifo(tree / "fifo")
    os.mknod(tree / "device", 0o20600, os.makedev(1, 3))
    os.chown(tree / "large", 60001, 60002)
    os.chmod(tree / "large", 0o6755)
    run("setfacl", "-Rm", "u:60003:rX,d:g:60100:rwx", tree / "a")
    sources = [tree, "/usr/include" if LONG else REPOSITORY / "docs"]

    command = ["rsync", "-aHAX", "--modify-window=-1", *sources, used.path]
    run(*command)
    used.afresh()
    assert run(*command, "--dry-run", "--itemize-changes", "--checksum").stdout == ""
