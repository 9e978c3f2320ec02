"""What an encrypted pool must not leave on its nodes, on its host, or in what it says."""

import json
import os
import re
import shutil
import socket
from pathlib import Path

import pytest
from reader import Node
from reader_encrypted import EncryptedReader, rings_of, slots_of, stretch, unlock
from rig import MENDFS, MIB, TEST_KEY, opened, require_root, run, stopped, wait_until
from users import become_fuse_user

KEY, OTHER = TEST_KEY + b"first secret words", TEST_KEY + b"second secret words"
TELLTALES = [f"telltale-{kind}" for kind in
             ("directory", "name", "contents", "target", "attribute", "value")]


def write_telltales(top, number):
    directory = top / f"telltale-directory-{number}"
    directory.mkdir()
    (directory / "link").symlink_to("telltale-target")
    for size in (1, 80000):
        with opened(directory / f"telltale-name-{size}") as file:
            os.write(file, b"telltale-contents" * size)
            os.setxattr(file, "user.telltale-attribute", b"telltale-value")
            os.fsync(file)


@pytest.mark.parametrize("key, expected", [(KEY, []), (None, TELLTALES)], ids=["secret", "plain"])
def test_no_node_shows_a_name_or_a_byte(rig, key, expected):
    """The plain pool shows that the search would find them."""
    pool = rig.create(3, "2+1", size=16 * MIB, key=key).mount()
    write_telltales(pool.path, 1)
    pool.command("snapshot", "create", "--name", "telltale-name")
    write_telltales(pool.remount().path, 2)
    pool.kill()

    stored = b"".join(file.read_bytes() for node in pool.nodes for file in node.iterdir())
    assert [word for word in TELLTALES if word.encode() in stored] == expected
    if key:
        files = dict(EncryptedReader(pool.nodes, key).files({"rs:2+1": 1}))
        assert files["telltale-directory-2/telltale-name-80000"] == b"telltale-contents" * 80000


def mappings(pid):
    """Yields the flags and the resident contents of each writable mapping."""
    smaps = Path(f"/proc/{pid}/smaps").read_text()
    found = re.findall(r"^(\w+)-(\w+) rw.*?^Rss: +(\d+).*?^VmFlags:(.*?)$", smaps, re.M | re.S)
    with opened(f"/proc/{pid}/mem", os.O_RDONLY) as memory:
        for start, end, resident, flags in found:
            start, end, flags = int(start, 16), int(end, 16), flags.split()

            # What is larger is a sanitizer's shadow.
            if int(resident) and end - start <= 64 * MIB and not {"io", "pf", "mm"} & set(flags):
                yield flags, os.pread(memory, end - start, start)


def raw_reply(pool, request):
    listeners = Path("/proc/net/unix").read_text()
    with socket.socket(socket.AF_UNIX) as channel:
        channel.connect("\0" + re.search(rf"@(mendfs/{pool.status()['uuid']}/\S+)", listeners)[1])
        channel.sendall(json.dumps(request).encode() + b"\n")
        return channel.makefile("rb").read()


def test_the_daemon_gives_no_key_away(rig):
    require_root()
    heard, hook = rig.path("heard"), rig.path("hook")
    hook.write_text(f'#!/bin/sh\n{{ env; echo "$@"; }} >>{heard}\n')
    hook.chmod(0o755)
    heard.touch()
    pool = rig.create(3, "2+1", size=16 * MIB, key=KEY).mount(f"on_event={hook}")
    write_telltales(pool.path, 1)
    said = pool.command("key", "add", "--json", "--new-key-file", rig.key_file(OTHER)).stdout
    wait_until(lambda: "key-added" in heard.read_text(), "the hook runs")

    nodes, process = [Node(node) for node in pool.nodes], Path(f"/proc/{pool.daemon.pid}")
    slots, master = slots_of(rings_of(nodes[0])[0]), unlock(nodes, KEY)
    wiped = [KEY[-18:], OTHER[-18:], stretch(KEY, slots[0]), stretch(OTHER, slots[1])]
    wiped += [secret.hex().encode() for secret in (*wiped, master)]
    public = [raw_reply(pool, {"command": name}) for name in ("status", "key list")]
    public += [said.encode()]
    public += [file.read_bytes() for file in (heard, pool.log, process / "cmdline",
                                              process / "environ")]
    assert not [secret for secret in (*wiped, master) if secret in b"".join(public)]

    # The master key is only in pages that are locked, and left out of dumps. The rest are gone.
    holders = []
    with stopped(pool.daemon):  # or it may unmap a buffer meanwhile
        for flags, contents in mappings(pool.daemon.pid):
            assert not [secret for secret in wiped if secret in contents]
            holders += [flags] if master in contents else []
    assert holders and all("dd" in flags for flags in holders)
    assert all("lo" in flags for flags in holders) or "libasan" in (process / "maps").read_text()
    assert re.search(r"Max core file size +0 +0", (process / "limits").read_text())


AS_A_USER = """
ulimit -l 0
mkdir mnt
./mendfs create --size 16M --key-file key a b
./mendfs mount -f -o keyfile=key a b mnt &
until ./mendfs status mnt >/dev/null 2>&1; do kill -0 $!; sleep 0.05; done
trap './mendfs unmount mnt; wait $!' EXIT
echo contents >mnt/file
echo "$(cat key) and more" | ./mendfs key add --new-key-file - mnt
echo "owner $(stat -c %u /proc/$!/mem)"
"""


def test_a_users_daemon_needs_no_locked_memory_and_cannot_be_dumped(rig):
    require_root()
    home, scratch, user = rig.directory("home"), rig.directory("scratch"), 65534
    pool = rig.adopt([home / "a", home / "b"])
    pool.key_file = rig.key_file(KEY).rename(home / "key")
    shutil.copy(MENDFS, home / "mendfs")
    os.chown(home, user, user)
    done = run("bash", "-ec", AS_A_USER, cwd=home,
               preexec_fn=lambda: become_fuse_user(user, scratch))

    # The kernel gives root the files of a process that it will neither dump nor let others trace.
    assert "owner 0\n" in done.stdout
    assert (pool.mount("ro").path / "file").read_text() == "contents\n"
