"""Wrong use gets a clear error, and changes nothing."""

import hashlib
import os
import re
import shutil

import pytest
from rig import MIB, is_mounted, mendfs, run

FAILED, USAGE = 1, 2


def everything(root):
    """Names, sizes, times and contents below `root`, but not those within mounted pools."""
    found = {}
    for directory, subdirectories, files in os.walk(root):
        found[directory] = sorted(subdirectories)
        subdirectories[:] = [s for s in subdirectories if not is_mounted(f"{directory}/{s}")]
        for path in (f"{directory}/{name}" for name in files if not name.endswith(".log")):
            with open(path, "rb") as file:
                found[path] = os.fstat(file.fileno()).st_size, hashlib.sha1(file.read()).digest()
    return found


@pytest.fixture
def refused(rig):
    def check(*command, saying, status=FAILED):
        before = everything(rig.root)
        done = mendfs(*command, status=None)
        if command[0] == "mount" and done.returncode == 0:
            mendfs("unmount", command[-1])
        assert (done.returncode, done.stdout) == (status, ""), done.stderr
        assert re.search(saying, done.stderr, re.DOTALL), done.stderr
        assert everything(rig.root) == before
        return done.stderr

    return check


@pytest.fixture
def idle(rig):
    """A pool that is not mounted."""
    return rig.create(size=16 * MIB)


def test_create_refuses_too_few_nodes(rig, refused):
    nodes = [rig.path("new") for _ in range(5)]
    refused("create", "--code", "4+2", *nodes, saying="needs 6 nodes.* 5", status=USAGE)
    refused("create", nodes[0], saying="at least 2 nodes", status=USAGE)
    refused("create", saying="NODE", status=USAGE)


def test_create_refuses_one_node_under_two_names(rig, refused):
    directory, image, new = rig.directory(), rig.image(16 * MIB), rig.path("new")
    link, hard = rig.path("link"), rig.path("hard")
    link.symlink_to(directory)
    os.link(image, hard)
    for pair in [(directory, link), (directory, f"{directory}/."), (image, hard),
                 (new, f"{directory}/../{new.name}/")]:
        refused("create", *pair, *rig.nodes(2), saying="same node")


def test_create_refuses_a_device_beside_its_own_image(rig, refused):
    loop = rig.loop(16 * MIB)
    twin = rig.loop(image=loop.image)
    refused("create", loop, loop.image, *rig.nodes(2), saying="same node")
    refused("create", loop, twin, *rig.nodes(2), saying="same node")


def test_create_refuses_a_node_inside_another(rig, refused):
    outer = rig.directory()
    refused("create", outer, outer / "inner", rig.directory(), saying="inside")


def test_create_refuses_what_cannot_be_a_node(rig, refused):
    others = [rig.path("new") for _ in range(2)]
    refused("create", *others, rig.path("absent") / "node", saying="absent.*No such")
    refused("create", *others, "/dev/null", saying="/dev/null")
    refused("create", *others, rig.image(MIB), saying="at least 16")


def test_create_refuses_stores_that_hold_data_unless_forced(rig, idle, refused):
    directory, noise, formatted = rig.directory(), rig.image(16 * MIB), rig.image(16 * MIB)
    (directory / ".hidden").write_text("precious")
    with open(noise, "r+b") as file:
        file.write(b"precious" * 100)
    run("mkfs.ext4", "-q", formatted)
    others = [rig.path("new") for _ in range(2)]

    for store, holding in [(directory, "hidden"), (noise, "data"), (formatted, "ext4"),
                           (idle.nodes[0], "mendfs pool")]:
        refused("create", *others, store, saying=f"{store}.*{holding}.*--force")
    mendfs("create", "--force", directory, noise, formatted, idle.nodes[0])
    assert (directory / ".hidden").read_text() == "precious"


def test_create_refuses_stores_in_use_even_when_forced(rig, idle, refused):
    idle.mount("ro")
    refused("create", "--force", idle.nodes[0], rig.directory(), saying="in use")


def test_create_refuses_a_mounted_device_even_when_forced(rig):
    host = rig.ext4(32 * MIB)
    device = run("findmnt", "-no", "SOURCE", host).stdout.strip()
    assert "in use" in mendfs("create", "--force", device, rig.directory(), status=FAILED).stderr
    assert run("blkid", "-p", "-ovalue", "-sTYPE", device).stdout == "ext4\n"


@pytest.mark.parametrize("code, rule", [
    ("zfec:4+2", "zfec"), ("4+", "4\\+"), ("", "code"), ("rs:0+2", "K"), ("rs:6+0", "M"),
    ("rdp:3+3", "rdp"), ("clay:4+2,beta=1", "beta"), ("rs:-4+2", "rs"), ("clay:40+20", "clay"),
    ("rs:4294967300+2", "rs"),
])
def test_create_refuses_a_bad_code(rig, refused, code, rule):
    nodes = [rig.path("new") for _ in range(6)]
    refused("create", "--code", code, *nodes, saying=rule, status=USAGE)


def test_create_refuses_a_bad_size(rig, refused):
    nodes = [rig.path("new") for _ in range(3)]
    for size in "", "big", "10X", "-1G", "1.2.3G", "0", "4k", "99999999999999999999", "1e3G", "nan":
        refused("create", "--size", size, *nodes, saying="size", status=USAGE)


def test_sizes_and_codes_may_be_spelt_in_many_ways(rig):
    for size, code in ("512M", "RS:2+1"), ("0.5g", "Rs:2+1"), ("524288KiB", "rs:2+1"):
        pool = rig.create(3, code, size=size)
        assert pool.status()["code"] == "rs:2+1"
        assert 0.9 < pool.status()["size_bytes"] / (2 * 512 * MIB) < 1


def test_mount_refuses_one_node_under_two_names(rig, idle, refused):
    link = rig.path("link")
    link.symlink_to(idle.nodes[0])
    refused("mount", *idle.nodes, link, idle.path, saying="same node")
    clone = shutil.copytree(idle.nodes[0], rig.path("clone"))
    refused("mount", *idle.nodes, clone, idle.path, saying=f"{clone}.*same node")


def test_a_node_of_another_pool_is_refused_by_name(rig, idle, refused):
    foreign = rig.create(3, size=16 * MIB).nodes[0]
    mixed = [foreign, *idle.nodes[1:]]
    refused("mount", *mixed, idle.path, saying=f"{foreign} is a node of another pool")
    refused("repair", *mixed, saying="another pool")
    refused("fsck", "-y", *mixed, saying="another pool", status=8)


def test_replace_refuses_a_store_that_is_not_free(rig, idle):
    other, full = rig.create(3, size=16 * MIB), rig.directory()
    (full / "precious").touch()
    idle.mount()
    for new, why in (other.nodes[0], "pool"), (full, "precious"), (idle.nodes[1], "node|use"):
        done = idle.command("replace", "--node", 0, "--with", new, status=FAILED)
        assert re.search(why, done.stderr)
    assert "9" in idle.command("replace", "--node", 9, "--with", rig.path("new"),
                               status=FAILED).stderr
    assert idle.node_states() == ["online"] * 6
    assert other.status()["state"] == "healthy"
    assert os.listdir(full) == ["precious"]


@pytest.mark.parametrize("options", ["rw", "ro"])
def test_a_mounted_pool_cannot_be_opened_again(rig, idle, refused, options):
    idle.mount(options).sync()
    where = f"already mounted at {idle.path}"
    refused("mount", *idle.nodes, rig.directory("second"), saying=where)
    refused("mount", *idle.nodes, idle.path, saying=where)
    refused("mount", *rig.create(2, size=16 * MIB).nodes, idle.path, saying=where)
    refused("fsck", "-y", *idle.nodes, saying=where, status=8)


def test_mount_refuses_a_mount_point_and_a_node_inside_each_other(rig, idle, refused):
    inner, link = idle.nodes[0] / "inner", rig.path("link")
    inner.mkdir()
    link.symlink_to(inner)
    for point in inner, link, idle.nodes[0], rig.root:
        refused("mount", *idle.nodes, point, saying="inside")


def test_a_pool_takes_no_node_inside_its_own_mount(idle):
    inner = idle.mount().path / "inner"
    for command in ("replace", "--node", 0, "--with", inner), ("add", "--node", inner):
        assert "inside" in idle.command(*command, status=FAILED).stderr
    assert os.listdir(idle.path) == []


def test_mount_refuses_what_is_no_mount_point_or_no_pool(rig, idle, refused):
    refused("mount", *idle.nodes, rig.path("absent"), saying="absent.*No such")
    refused("mount", *idle.nodes, rig.image(0), saying="not a directory")
    refused("mount", *rig.nodes(3), idle.path, saying="no node")
    refused("mount", "-o", "fast", *idle.nodes, idle.path, saying="fast", status=USAGE)
    refused("mount", idle.path, saying="nodes", status=USAGE)


@pytest.mark.parametrize("options", ["rw", "degraded", "ro"])
def test_mount_names_three_missing_nodes_of_six(idle, refused, options):
    (idle.mount().path / "file").write_bytes(bytes(MIB))
    idle.unmount()
    message = refused("mount", "-o", options, *idle.nodes[::2], idle.path, saying="missing")
    assert [str(node) in message for node in idle.nodes] == [False, True] * 3
    assert (idle.mount().path / "file").read_bytes() == bytes(MIB)


def test_commands_for_a_mount_point_refuse_a_plain_directory(rig, refused):
    for command in "unmount", "sync", "status":
        directory = rig.directory()
        refused(command, directory, saying=str(directory))
