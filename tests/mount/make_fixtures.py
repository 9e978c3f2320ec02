#!/usr/bin/python3
"""Usage: MENDFS=PROGRAM tests/mount/make_fixtures.py DIRECTORY NAME...

Makes the pools that test_format.py reads, each as an archive of its nodes and a list of what they
hold. One that exists is never remade: give a new feature a new NAME. Needs root.
"""

import contextlib
import json
import os
import random
import socket
import stat
import sys
from pathlib import Path

from rig import (GIB, KIB, MIB, TEST_KEY, Pool, Rig, mendfs, opened, run, snapshot, wait_until,
                 write_random)
from users import call

CLONE_NEWUTS = 0x4000000
FIXTURE_KEYS = TEST_KEY + b"fixture", "a fixture's passphrase, süß".encode()
CODES = [
    "rs:4+2", "rdp:4+2", "evenodd:3+2", "star:3+3", "xcode:3+2", "clay:4+2", "less:4+2",
    "miser:3+3", "hadamard:2+2", "mbcr:n=6,k=4,d=5,t=1", "twin:k=2,n0=3,n1=3",
    "rack:n=8,k=4,racks=4,d=2,f=2,e=2",
]


def contents_of(root: Path) -> object:
    """What a fixture holds, as it comes back from JSON."""
    found = snapshot(root)
    for name, facts in found.items():
        found[name] = (*facts, (root / name).lstat().st_rdev)
    return json.loads(json.dumps(found, default=bytes.hex))


def write_runs(path: Path, size: int) -> None:
    """Runs of random bytes reach every symbol, and their parity compresses too."""
    runs = random.Random(path.name).randbytes(size // KIB + 1)
    with open(path, "wb") as file:
        file.write(b"".join(bytes([byte]) * KIB for byte in runs)[:size])
        file.flush()
        os.fsync(file.fileno())


def make_families(rig: Rig) -> tuple[Pool, object]:
    """A full stripe and a short one in each family."""
    pool = rig.create(8, CODES[0], size=32 * MIB).mount("noatime")
    for code in CODES:
        family = code.split(":")[0]
        (pool.path / family).mkdir()
        mendfs("policy", "--code", code, pool.path / family)
        write_runs(pool.path / family / f"in-{family}", 1100 * KIB + 77)
    contents = contents_of(pool.path)
    pool.unmount()
    return pool, contents


def make_tree(rig: Rig) -> tuple[Pool, object]:
    """Every kind of file, a catalog of several leaves, a heartbeat, a spare and a replaced node."""
    pool = rig.create(3, "rs:2+1", size=32 * MIB, domains="abc").mount("noatime,heartbeat")
    top = pool.path / "directory"
    top.mkdir()
    run("setfacl", "--modify", "user:1000:rwx,default:group:2000:r-x", top)
    write_runs(top / "file", 700 * KIB)
    with open(top / "file", "r+b") as file:
        for offset in (100 * KIB + 1, 5 * MIB):
            file.seek(offset)
            file.write(b"written later")
    os.link(top / "file", pool.path / "hard link")
    os.symlink("directory/file", pool.path / "symbolic link")
    os.mkfifo(top / "pipe")
    os.mknod(top / "device", stat.S_IFCHR | 0o644, os.makedev(300, 70000))
    (top / os.fsdecode(b"\xff\n" + b"n" * 253)).touch()
    for i in range(36):
        os.setxattr(top / "file", f"user.{i}", bytes([i]) * 60000)
    os.chown(top / "file", 1000, 2**32 - 2)
    os.utime(top / "file", ns=(0, -123456789012345678))

    pool.replace({1: rig.directory()})
    pool.nodes.append(rig.directory())
    pool.command("add", "--spare", "--node", pool.nodes[-1])
    contents = contents_of(pool.path)
    pool.unmount()
    return pool, contents


def make_journal(rig: Rig) -> tuple[Pool, object]:
    """Killed with several commits in the journal, an open stripe and a deleted file still open."""
    pool = rig.create(6, "clay:4+2", kind="image", size=16 * MIB).mount("noatime")
    for name in ("shortened", "renamed", "deleted"):
        write_runs(pool.path / name, 50 * KIB)
    pool.remount("noatime")
    os.truncate(pool.path / "shortened", 1000)
    os.rename(pool.path / "renamed", pool.path / "new name")
    with open(pool.path / "deleted", "rb"):
        os.unlink(pool.path / "deleted")
        for i, size in enumerate((1200 * KIB, 300, 9000)):
            write_runs(pool.path / f"file-{i}", size)
        contents = contents_of(pool.path)
        pool.kill()
    return pool, contents


def make_two_stripes(rig: Rig, nodes: int, code: str, size: int) -> tuple[Pool, object]:
    pool = rig.create(nodes, code, size=32 * MIB).mount("noatime")
    write_runs(pool.path / "file", size)
    contents = contents_of(pool.path)
    pool.unmount()
    return pool, contents


def make_sums(rig: Rig) -> tuple[Pool, object]:
    """A full stripe with two blocks of sums, and a short one."""
    return make_two_stripes(rig, 11, "rs:9+2", 2400 * KIB + 77)


def make_miscomputed(rig: Rig) -> tuple[Pool, object]:
    """Wrong parity and weak coefficients. It takes mendfs 0.1.0, ISA-L 2.32.1 and a GFNI CPU."""
    return make_two_stripes(rig, 12, "less:8+4,alpha=2", 2100 * KIB + 77)


def make_overfull(rig: Rig) -> tuple[Pool, object]:
    """No slot is free, and the journal has more pages than the mirrors have room for. It takes
    mendfs 0.1.0. Its files are empty and named by numbers, but for one of zeros."""
    pool = rig.create(4, "rs:2+2", kind="image", size=16 * MIB).mount("noatime")
    files = 4000
    for i in range(files):
        (pool.path / str(i)).touch()
    with contextlib.suppress(OSError), open(pool.path / "zeros", "wb", buffering=0) as file:
        while True:
            file.write(bytes(64 * KIB))
    contents = {"files": files, "zeros": (pool.path / "zeros").stat().st_size}
    with contextlib.suppress(OSError), opened(pool.path, os.O_RDONLY) as directory:
        for i in range(files):
            os.rename(pool.path / str(i), pool.path / str(i).zfill(255))
            if i % 50 == 0:
                os.fsync(directory)
    pool.kill()
    mendfs("mount", *pool.nodes, pool.path, status=1)
    return pool, contents


def swell(path: Path, size: int) -> None:
    """Makes a directory that takes this much of the catalog."""
    path.mkdir()
    for i in range(size // (64 * MIB)):
        (path / str(i)).touch()
        for k in range(1024):
            os.setxattr(path / str(i), f"user.{k}", bytes(64 * KIB))


def make_ledger(rig: Rig) -> tuple[Pool, object]:
    """Its catalog has been too large for the root, and has shrunk again. The last node was away
    all that time, and so has headers and roots that know of no ledger."""
    nodes = [rig.image(8 * GIB) for _ in range(3)] + [rig.image(16 * MIB)]
    pool = rig.create(nodes, "rs:2+1", size=8 * GIB).mount("noatime", nodes[:3])
    write_runs(pool.path / "before", 1100 * KIB)
    swell(pool.path / "large", 2496 * MIB)
    run("rm", "-r", pool.path / "large")
    wait_until(lambda: pool.status()["raw_used_bytes"] < 16 * MIB, "the catalog shrinks", 600)
    pool.replace({i: rig.image(16 * MIB) for i in range(3)})
    write_runs(pool.path / "after", 300 * KIB)
    contents = contents_of(pool.path)
    pool.unmount()
    return pool, contents


def make_snapshots(rig: Rig) -> tuple[Pool, object]:
    """Two snapshots with a deleted one between them, history in every table, and a clone that is
    partly overwritten. Its contents are by snapshot, with "" for the live tree."""
    pool = rig.create(3, "rs:2+1", size=32 * MIB).mount("noatime")
    top = pool.path / "directory"
    top.mkdir()
    for name in ("overwritten", "deleted", "renamed", "cloned"):
        write_runs(top / name, 90 * KIB)
    os.link(top / "overwritten", pool.path / "hard link")
    os.symlink("directory/deleted", pool.path / "symbolic link")
    os.setxattr(top / "renamed", "user.changed", b"first")
    mendfs("snapshot", "create", "--name", "first", pool.path)

    mendfs("clone", top / "cloned", pool.path / "clone")
    os.rename(top / "renamed", pool.path / "new name")
    os.unlink(pool.path / "symbolic link")
    os.unlink(top / "deleted")
    for name in ("dropped", "second", None):
        for path in (top / "overwritten", pool.path / "clone"):
            with opened(path) as file:
                os.pwrite(file, str(name).encode() * 1000, len(str(name)) * 3 * KIB)
        os.setxattr(pool.path / "new name", "user.changed", str(name).encode())
        os.setxattr(pool.path / "new name", f"user.{name}", b"")
        if name:
            mendfs("snapshot", "create", "--name", name, pool.path)
    mendfs("snapshot", "delete", "--name", "dropped", "--wait", pool.path)
    contents = {name: contents_of(pool.path / ".snapshots" / name) for name in ("first", "second")}
    contents[""] = contents_of(pool.path)
    pool.unmount()
    return pool, contents


def make_compressed(rig: Rig) -> tuple[Pool, object]:
    """Killed with a framed stripe in the journal. A sealed one has frames of two levels, raw ones,
    small files together, and a frame that is partly dead."""
    pool = rig.create(3, "rs:2+1", size=32 * MIB).mount("noatime")
    mendfs("policy", "--compress", "zstd", pool.path)
    for how in ("zstd:9", "none"):
        (pool.path / how).mkdir()
        mendfs("policy", "--compress", how, pool.path / how)
        write_runs(pool.path / how / "file", 70 * KIB)
    write_runs(pool.path / "sealed", 1500 * KIB + 77)
    for i in range(20):
        write_runs(pool.path / f"small-{i}", 300 * i)
    pool.remount("noatime")
    with opened(pool.path / "sealed") as file:
        os.pwrite(file, b"written later" * 1000, 100 * KIB + 1)
    write_runs(pool.path / "open", 1200 * KIB)
    contents = contents_of(pool.path)
    pool.kill()
    return pool, contents


def make_encrypted(rig: Rig, *policy: str) -> tuple[Pool, object]:
    """Killed with commits in the journal and an open stripe. Its first slot is vacant, and its
    third has the cost that users get."""
    pool = rig.create(3, "rs:2+1", kind="image", size=16 * MIB, key=TEST_KEY + b"removed")
    for key in FIXTURE_KEYS:
        pool.command("key", "add", "--new-key-file", rig.key_file(key))
    pool.command("key", "remove", "--slot", 0)
    pool.key_file = rig.key_file(FIXTURE_KEYS[0])
    pool.mount("noatime")
    if policy:
        mendfs("policy", *policy, pool.path)
    (pool.path / "directory").mkdir()
    write_runs(pool.path / "directory/sealed", 40 * KIB + 77)
    write_random(pool.path / "random", 9000, 1)
    os.setxattr(pool.path / "random", "user.note", b"value")
    os.symlink("directory/sealed", pool.path / "symbolic link")
    pool.remount("noatime")
    for i, size in enumerate((300, 9000)):
        write_runs(pool.path / f"open-{i}", size)
    contents = contents_of(pool.path)
    pool.kill()
    return pool, contents


MAKERS = {
    "families": make_families,
    "tree": make_tree,
    "journal": make_journal,
    "sums": make_sums,
    "miscomputed": make_miscomputed,
    "overfull": make_overfull,
    "ledger": make_ledger,
    "snapshots": make_snapshots,
    "compressed": make_compressed,
    "encrypted": make_encrypted,
    "encrypted-compressed": lambda rig: make_encrypted(rig, "--compress", "zstd"),
}


def main() -> None:
    if len(sys.argv) < 3 or not set(sys.argv[2:]) <= set(MAKERS):
        sys.exit(__doc__)
    out = Path(sys.argv[1]).resolve()
    out.mkdir(parents=True, exist_ok=True)
    os.umask(0o022)
    call("unshare", CLONE_NEWUTS)
    socket.sethostname("fixture")

    for name in sys.argv[2:]:
        archive = out / f"{name}.tar.xz"
        if archive.exists():
            sys.exit(f"{archive} exists already")
        with Rig.temporary() as rig:
            pool, contents = MAKERS[name](rig)
            nodes = [node.name for node in pool.nodes]
            (rig.root / "manifest").write_text(json.dumps({"nodes": nodes, "contents": contents}))
            run("tar", "-cSJf", archive, "--numeric-owner", "manifest", *nodes, cwd=rig.root,
                env=os.environ | {"XZ_OPT": "--lzma2=dict=64MiB"})
            print(f"{archive.name}: {archive.stat().st_size} bytes")


if __name__ == "__main__":
    main()
