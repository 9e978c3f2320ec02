"""Other users are kept out, names stay text, and what is past a limit is refused."""

import errno
import json
import os
import re
import shutil
import socket
from pathlib import Path

import pytest
from layout import Slots, flip_bit
from metrics import parse_metrics
from rig import MENDFS, MIB, fails_with, mendfs, require_root, run, wait_until, write_random
from users import ALICE, acting_as, become_fuse_user

HOSTILE = os.fsdecode(b"a\nb\x1b[2J\"'\\x41$(id);%n\xff\xc2\x9b\xe2\x80\xae")
AS_TEXT = r"""a\x0ab\x1b[2J"'\x5cx41$(id);%n\xff\xc2\x9b\xe2\x80\xae"""


@pytest.fixture
def program(rig):
    """A copy that every user may run."""
    require_root()
    return shutil.copy(MENDFS, rig.root / "mendfs")


def test_another_user_cannot_control_the_pool(rig, program):
    pool = rig.create(7, "4+2").mount("allow_other")
    pool.path.chmod(0o777)
    spare = rig.directory()
    os.chown(spare, ALICE, ALICE)
    for command in (["status"], ["sync"], ["scrub"], ["repair"], ["unmount"],
                    ["add", "--node", spare], ["remove", "--node", 0], ["online", "--node", 0],
                    ["replace", "--node", 0, "--with", spare], ["policy", "--code", "rs:2+1"]):
        done = run(program, *command, pool.path, user=ALICE, group=ALICE, extra_groups=[], status=1)
        assert "permission denied" in done.stderr and done.stdout == ""
    assert [node["state"] for node in pool.status()["nodes"]] == ["online"] * 7
    assert len(pool.status()["codes"]) == 1 and os.listdir(spare) == []


def test_another_user_can_read_neither_the_nodes_nor_the_mount(rig):
    require_root()
    made, given, image = rig.path("made"), rig.directory(), rig.image(32 * MIB)
    image.chmod(0o666)
    umask = os.umask(0)
    try:
        pool = rig.create([made, given, image], size=32 * MIB).mount()
        pool.command("add", "--node", added := rig.directory())
    finally:
        os.umask(umask)

    files = [image, *made.iterdir(), *given.iterdir(), *added.iterdir()]
    assert len(files) == 10
    with acting_as(ALICE):
        for path in *files, made, pool.path:
            with fails_with(errno.EACCES):
                os.open(path, os.O_RDONLY)


MOUNT_AS_USER = """
    mkdir mnt
    ./mendfs create --size 16M a b >&2
    for options in defaults suid,dev; do
        ./mendfs mount -o $options a b mnt
        findmnt -no VFS-OPTIONS mnt
        ./mendfs unmount mnt
    done
"""


def test_an_ordinary_users_mount_is_nosuid_and_nodev_whatever_they_ask(rig, program):
    home, scratch = rig.directory("home"), rig.directory("scratch")
    rig.adopt([])
    os.link(program, home / "mendfs")
    user = 65534  # fusermount3 wants one with a name
    os.chown(home, user, user)
    done = run("bash", "-ec", MOUNT_AS_USER, cwd=home,
               preexec_fn=lambda: become_fuse_user(user, scratch))
    assert done.stdout.count(",nosuid,nodev") == 2


def assert_text(output):
    assert re.fullmatch(r"[ -~\n]*", output) and "\nb\\x1b" not in output, output


def unescape(name):
    return os.fsdecode(re.sub(rb"\\x(..)", lambda match: bytes.fromhex(match[1].decode()),
                              name.encode()))


def test_hostile_names_stay_text_everywhere(rig):
    heard, hook = rig.path("heard"), rig.path("hook")
    hook.write_text(f'#!/bin/sh\nprintf "%s\\n" "$MENDFS_MESSAGE" >>{heard}\n')
    hook.chmod(0o755)
    pool = rig.adopt([rig.directory(HOSTILE) for _ in range(4)])
    pool.path = rig.directory(HOSTILE)
    printable = os.fsdecode(b"\"'\\\xff\xc2\x9b")
    outputs = []

    def both(*command, **options):
        done = mendfs(*command, **options)
        outputs.append(done.stdout + done.stderr)
        return done.stdout

    both("create", "--code", "rs:2+2", "--size", "16m", "--name", printable,
         f"{pool.nodes[0]}@{printable}", *pool.nodes[1:])
    write_random(pool.mount().path / HOSTILE, MIB, seed=1)
    pool.unmount()
    for node in pool.nodes:
        flip_bit(node / "mendfs.slots", Slots(node).columns()[0])
    shutil.rmtree(pool.nodes[3])
    assert f"  /{AS_TEXT}\n" in both("fsck", "--data", *pool.nodes, status=4)
    both("fsck", "--data", "--json", *pool.nodes, status=4)

    pool.mount(f"on_event={hook}")
    assert f"  /{AS_TEXT}\n" in both("scrub", pool.path, status=1)
    both("scrub", "--json", pool.path, status=1)
    status = json.loads(both("status", "--json", pool.path, status=1))
    assert unescape(status["damaged_files"][0]["path"]) == f"/{HOSTILE}"
    assert [unescape(node["path"]) for node in status["nodes"]] == list(map(str, pool.nodes))
    metrics = parse_metrics(both("status", "--prometheus", pool.path, status=1))
    assert len(metrics["mendfs_node_size_bytes"]) == 4

    # The command that status suggests names the mount point, and runs nothing else.
    [advice] = re.findall("^  mendfs (replace .*)", both("status", pool.path, status=1), re.M)
    words = run("bash", "-c", f"printf '%s\\0' {advice}").stdout.split("\0")
    assert words == ["replace", "--node", "3", "--with", "NEW", str(pool.path), ""]

    both("add", "--spare", "--node", rig.path(HOSTILE), pool.path)
    both("online", "--node", pool.nodes[0], pool.path)
    both("remove", "--node", HOSTILE, pool.path, status=1)
    both("policy", "--code", HOSTILE, pool.path / HOSTILE, status=2)
    both("mount", "-o", HOSTILE, *pool.nodes, pool.path, status=2)
    both("mount", *pool.nodes, rig.directory(), status=1)
    for command in "explain", "unmount", "sync", "status", "fsck", "policy":
        both(command, HOSTILE, status=None)
    both(HOSTILE, status=2)

    wait_until(lambda: heard.exists() and "spare" in heard.read_text(), "the program has run")
    for output in *outputs, heard.read_text(), pool.log.read_text():
        assert_text(output)


def test_what_is_past_a_limit_is_refused_before_anything_is_written(rig):
    def refused(*arguments, saying, count=3):
        nodes = [rig.path("new") for _ in range(count)]
        done = mendfs("create", *nodes, *arguments, status=None, timeout=30)
        assert done.returncode in (1, 2) and saying in done.stderr, done.stderr
        assert list(rig.root.iterdir()) == []

    refused(count=129, saying="128")
    refused(count=5000, saying="128")
    refused("--code", "rs:60+5", count=65, saying="64")
    refused("--code", "rs:4+16", count=20, saying="15")
    refused("--code", "clay:30+2", count=32, saying="4096")
    refused("--name", "n" * 64, saying="63")
    refused(f"{rig.path('new')}@{'d' * 64}", saying="63")
    refused("/" + "p/" * 600, saying="1023")
    refused("--size", "8E", saying="too large")
    assert "256" in mendfs("status", *range(5000), cwd=rig.root, status=1).stderr


def test_the_daemon_refuses_malformed_and_oversized_requests_and_serves_on(pool):
    uuid = pool.status()["uuid"]
    [name] = set(re.findall(rf"@(mendfs/{uuid}/\S+)", Path("/proc/net/unix").read_text()))

    def connect():
        client = socket.socket(socket.AF_UNIX)
        client.settimeout(30)
        client.connect("\0" + name)
        return client

    oversized = b'{"command": "status", "padding": "' + b"x" * (4 * MIB) + b'"}'
    pairs = json.dumps({"command": "replace", "pairs": [{}] * 129}).encode()
    with connect():  # one that says nothing holds up no other
        for request, saying in [(b"status", "malformed"), (b"[" * 100000, "malformed"),
                                (oversized, "too large"), (pairs, "too many"),
                                (b'{"command": 7}', "does not know")]:
            with connect() as client:
                try:
                    client.sendall(request + b"\n")
                except ConnectionError:
                    pass
                assert saying in json.loads(client.recv(4096))["error"]
        assert pool.status()["state"] == "healthy"
