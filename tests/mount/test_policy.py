"""How files come by their code and their compression."""

import errno
import os

from rig import fails_with, json_of, mendfs, require_root, write_random
from users import ALICE, BOB, acting_as

COMPRESS, CODE = "system.mendfs.compress", "system.mendfs.code"


def policy_of(path):
    return tuple(os.getxattr(path, name).decode() for name in (CODE, COMPRESS))


def new_file(path):
    write_random(path, 5000, 1)
    return path


def test_a_file_takes_each_half_of_its_policy_from_the_nearest_directory_that_has_it(rig):
    pool = rig.adopt(rig.nodes(3))
    made = mendfs("create", "--size", "64M", "--code", "rs:2+1", "--compress", "zstd", *pool.nodes)
    assert "compressed with zstd:1" in made.stdout
    outer = pool.mount().path / "outer"
    inner = outer / "inner"
    inner.mkdir(parents=True)
    first = new_file(inner / "first")
    assert mendfs("policy", first).stdout == "rs:2+1\nCompression: zstd:1\n"

    mendfs("policy", "--compress", "none", outer)
    mendfs("policy", "--code", "rs:1+1", inner)
    assert mendfs("policy", new_file(inner / "second")).stdout == "rs:1+1\n"
    mendfs("policy", "--compress", "zstd:19", inner)
    pool.remount()
    assert policy_of(new_file(inner / "third")) == ("rs:1+1", "zstd:19")
    assert policy_of(first) == ("rs:2+1", "zstd:1")

    inherit = "--code", "inherit", "--compress", "inherit"
    answer = json_of(mendfs("policy", "--json", *inherit, first))
    assert (answer["code"], answer["compress"]) == ("rs:1+1", "zstd:19")
    mendfs("policy", *inherit, inner)
    assert policy_of(inner) == ("rs:2+1", "none")
    mendfs("policy", "--compress", "inherit", outer)
    assert policy_of(inner) == ("rs:2+1", "zstd:1")
    assert policy_of(first) == ("rs:1+1", "zstd:19")
    assert os.listxattr(first) == []


def test_a_bad_policy_changes_nothing(rig):
    pool = rig.create(3, "rs:2+1").mount()
    for how in "lz4", "zstd:0", "zstd:20", "zstd:1x":
        complaint = mendfs("policy", "--code", "rs:1+1", "--compress", how, pool.path, status=2)
        assert "from 1 to 19" in complaint.stderr
        with fails_with(errno.EINVAL):
            os.setxattr(pool.path, COMPRESS, how.encode())
    mendfs("policy", "--code", "rs:9+9", "--compress", "zstd", pool.path, status=2)
    assert "top directory" in mendfs("policy", "--code", "inherit", pool.path, status=2).stderr
    assert policy_of(pool.path) == ("rs:2+1", "none")

    nodes = rig.nodes(3)
    mendfs("create", "--compress", "inherit", *nodes, status=2)
    assert not any(os.listdir(node) for node in nodes)


def test_snapshots_rollback_and_clones_keep_the_compression(rig):
    pool = rig.create(3, "rs:2+1").mount()
    top = pool.path / "top"
    top.mkdir()
    plain = new_file(top / "plain")
    os.setxattr(top, COMPRESS, b"zstd:3")
    new_file(top / "compressed")
    pool.command("snapshot", "create", "--name", "then")
    mendfs("policy", "--compress", "zstd:2", "--rewrite", top)
    assert policy_of(plain)[1] == "zstd:2"

    def levels(directory):
        return [policy_of(directory / name)[1] for name in (".", "plain", "compressed")]

    old = pool.path / ".snapshots/then/top"
    assert levels(old) == ["zstd:3", "none", "zstd:3"]
    assert "Read-only" in mendfs("policy", "--compress", "none", old, status=1).stderr
    used = pool.status()["used_bytes"]
    mendfs("clone", old, pool.path / "clone")
    assert levels(pool.path / "clone") == levels(old) and pool.status()["used_bytes"] == used
    pool.command("snapshot", "rollback", "--name", "then")
    assert levels(top) == levels(old)


def test_only_the_owner_sets_the_attribute(rig):
    require_root()
    file = new_file(rig.create(3).mount("allow_other").path / "file")
    os.chown(file, ALICE, ALICE)
    file.chmod(0o666)
    with acting_as(BOB), fails_with(errno.EPERM):
        os.setxattr(file, COMPRESS, b"zstd")
    with acting_as(ALICE):
        os.setxattr(file, COMPRESS, b"zstd:5")
    with acting_as(BOB):
        assert policy_of(file)[1] == "zstd:5"
