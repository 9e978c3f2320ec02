"""Giving an encrypted pool its key, and changing keys."""

import contextlib
import os
import shutil
import signal
import subprocess
import termios

import pytest
from machine import Machine
from reader import Node
from reader_encrypted import rings_of, slots_of
from rig import MENDFS, MIB, TEST_KEY, is_mounted, json_of, mendfs, run, snapshot
from terminal import Terminal

KEY, OTHER = TEST_KEY + "clé 🔑".encode(), TEST_KEY + b"another"
NO_TERMINAL = {"stdin": subprocess.DEVNULL}


@pytest.fixture
def locked(rig):
    """An encrypted pool that is not mounted."""
    return rig.create(3, "2+1", size=16 * MIB, key=KEY)


def opens(pool, key_file):
    done = mendfs("key", "list", "--key-file", key_file, *pool.nodes, status=None)
    assert done.returncode == 0 or "wrong key" in done.stderr, done.stderr
    return done.returncode == 0


@contextlib.contextmanager
def untouched(pool):
    before = [snapshot(node) for node in pool.nodes]
    yield
    assert [snapshot(node) for node in pool.nodes] == before
    assert not is_mounted(pool.path)


def test_what_editors_add_to_a_key_file_does_not_count(rig, locked):
    text = "\ufeff" + KEY.decode() + "\r\n"
    for same in (KEY + b"\n", KEY + b"\r\n", b"\xef\xbb\xbf" + KEY, text.encode(),
                 text.encode("utf-16-le"), text.encode("utf-16-be")):
        assert opens(locked, rig.key_file(same)), same
    for different in (KEY + b" ", b"\n" + KEY, KEY + b"\nmore", KEY + b"\0", KEY[:-1]):
        assert not opens(locked, rig.key_file(different)), different
    mendfs("status", "--key-file", "-", *locked.nodes, input=KEY.decode() + "\n")


def test_every_byte_of_a_binary_key_counts(rig):
    key = TEST_KEY + bytes(range(256)) * 40 + b"\r"
    pool = rig.create(3, size=16 * MIB, key=key)
    assert opens(pool, pool.key_file) and opens(pool, rig.key_file(key + b"\n"))
    assert not opens(pool, rig.key_file(key[:-2] + b"x\r"))


def test_a_bad_key_file_is_named_and_makes_no_pool(rig):
    node = rig.directory()
    for file, cause in ((rig.key_file(b"\xef\xbb\xbf\r\n"), "is empty"),
                        ("/dev/zero", "larger than 8"), (rig.root, "Is a directory"),
                        (rig.path("none"), "No such file")):
        said = mendfs("create", "--key-file", file, node, status=1).stderr
        assert str(file) in said and cause in said
    assert "no terminal" in mendfs("create", "--encrypt", node, status=1, **NO_TERMINAL).stderr
    assert not list(node.iterdir())


def test_a_wrong_or_missing_key_changes_nothing(rig, locked):
    wrong, nodes = ["--key-file", rig.key_file(OTHER)], locked.nodes
    commands = [
        (["mount", *nodes, locked.path], 1), (["fsck", "-y", *nodes], 8), (["status", *nodes], 1),
        (["scrub", *nodes], 1), (["snapshot", "create", *nodes], 1),
        (["key", "add", "--new-key-file", wrong[1], *nodes], 1),
    ]
    with untouched(locked):
        for command, status in commands:
            assert "wrong key" in mendfs(*command, *wrong, status=status).stderr
            assert "is encrypted" in mendfs(*command, status=status, **NO_TERMINAL).stderr
        assert "not checked" in mendfs("fsck", "-a", *nodes).stderr
        assert "wrong key" in mendfs("fsck", "-a", *wrong, *nodes, status=8).stderr

        status = json_of(mendfs("status", "--json", *nodes, status=1, **NO_TERMINAL))
        assert (status["state"], status["encrypted"]) == ("locked", True)
        [slot] = json_of(mendfs("key", "list", "--json", *nodes))["slots"]
        assert (slot["slot"], slot["opened"]) == (0, False)


def test_a_pool_that_is_not_encrypted_refuses_a_key(rig):
    pool, key = rig.create(3, size=16 * MIB), rig.key_file(KEY)
    with untouched(pool):
        for command in (["mount", "-o", f"keyfile={key}", *pool.nodes, pool.path],
                        ["mount", "-o", "encrypted", *pool.nodes, pool.path],
                        ["scrub", "--key-file", key, *pool.nodes],
                        ["key", "add", "--new-key-file", key, *pool.nodes]):
            assert "not encrypted" in mendfs(*command, status=1).stderr
    assert pool.mount().status()["encrypted"] is False
    assert "not encrypted" in pool.command("status", "--key-file", key, status=1).stderr
    assert "not encrypted" in pool.command("key", "list", status=1).stderr


@pytest.mark.parametrize("mounted", [False, True])
def test_a_key_is_changed(rig, locked, mounted):
    old, new = locked.key_file, rig.key_file(OTHER)
    old_slot = slots_of(rings_of(Node(locked.nodes[0]))[0])[0]
    if mounted:
        locked.mount()
        assert "wrong key" in locked.command("key", "add", "--key-file", new, "--new-key-file", new,
                                             status=1).stderr
    assert "is the last" in locked.command("key", "remove", "--slot", 0, status=1).stderr
    assert locked.json("key", "add", "--new-key-file", new)["slot"] == 1
    operands = [locked.path] if mounted else locked.nodes
    listed = json_of(mendfs("key", "list", "--json", "--key-file", new, *operands))["slots"]
    assert [(slot["slot"], slot["opened"]) for slot in listed] == [(0, False), (1, True)]
    assert "holds no key" in locked.command("key", "remove", "--slot", 5, status=1).stderr
    locked.command("key", "remove", "--slot", "one", status=2)
    locked.command("key", "remove", "--slot", 0)

    locked.kill()
    assert opens(locked, new) and not opens(locked, old)
    for file in (file for node in locked.nodes for file in node.iterdir()):
        assert old_slot[48:80] not in file.read_bytes()


@pytest.mark.parametrize("mounted", [False, True])
def test_no_key_gets_a_second_slot(rig, locked, mounted):
    """It would outlive the removal of the one slot that `key list` marks."""
    def add(key, status):
        return locked.command("key", "add", "--new-key-file", rig.key_file(key), status=status)

    if mounted:
        locked.mount()
    add(OTHER, 0)
    assert "already, in slot 0" in add(KEY, 1).stderr
    assert "already, in slot 1" in add(OTHER + b"\r\n", 1).stderr
    assert [slot["slot"] for slot in locked.json("key", "remove", "--slot", 1)["slots"]] == [0]
    assert "slot 1" in add(OTHER, 0).stdout


def test_a_change_names_the_nodes_that_it_missed(rig, locked):
    locked.mount(nodes=locked.nodes[:2])
    assert locked.json("key", "add", "--new-key-file", rig.key_file(OTHER))["absent_nodes"] == [2]
    assert "(2) still hold the removed key" in locked.command("key", "remove", "--slot", 0).stderr


def converse(command, *exchanges):
    """Answers each prompt in turn. Returns the exit status, and all that the terminal showed."""
    with Terminal(MENDFS, *command) as terminal:
        pattern = "(?s)"
        for prompt, answer in exchanges:
            pattern += f".*{prompt}"
            terminal.shows(pattern)
            terminal.press(answer.decode() + "\n")
        status = terminal.process.wait(60)
        terminal.shows("")
        assert termios.tcgetattr(terminal.slave)[3] & termios.ECHO
        assert TEST_KEY.decode() not in terminal.text
        return status, terminal.text


def test_a_terminal_is_asked(rig):
    pool = rig.adopt(rig.nodes(3))
    create = ["create", "--encrypt", "--name", "tank", "--size", "16M", *pool.nodes]
    with untouched(pool):
        status, text = converse(create, ("New passphrase", KEY), ("again", OTHER))
        assert status == 1 and "do not match" in text
    assert converse(create, ("New passphrase", KEY), ("again", KEY))[0] == 0
    assert opens(pool, rig.key_file(KEY))

    with untouched(pool):
        status, text = converse(["scrub", *pool.nodes], *[("for the pool tank", OTHER)] * 3)
        assert status == 1 and "wrong key" in text
    assert converse(["key", "add", *pool.nodes], ("for the pool", KEY), ("New", OTHER),
                    ("again", OTHER))[0] == 0
    assert converse(["mount", *pool.nodes, pool.path], ("for the pool", b"slip"),
                    ("That was wrong", OTHER))[0] == 0
    assert "tank" in mendfs("status", pool.path).stdout.split(", encrypted\n")[0]
    mendfs("unmount", pool.path)


def test_a_signal_ends_a_prompt_and_restores_the_echo(locked):
    with untouched(locked), Terminal(MENDFS, "mount", "-f", *locked.nodes, locked.path) as terminal:
        terminal.shows("Passphrase")
        assert not termios.tcgetattr(terminal.slave)[3] & termios.ECHO
        terminal.process.send_signal(signal.SIGINT)
        assert terminal.process.wait(60) == 1
        assert termios.tcgetattr(terminal.slave)[3] & termios.ECHO


def test_a_key_may_come_through_a_descriptor_that_the_daemon_closes(locked):
    run("bash", "-c", '"$1" mount -o keyfile=<(cat "$2") "${@:3}"', "-", MENDFS, locked.key_file,
        *locked.nodes, locked.path)
    mendfs("unmount", locked.path)


def test_boot_takes_a_key_file_or_asks_systemd(rig, monkeypatch):
    disks, key = rig.nodes(3, "loop", 16 * MIB), rig.key_file(KEY)
    mendfs("create", "--name", "safe", "--key-file", key, *disks)

    # It gives each line of `answers` once, and fails when there is none left.
    agents = rig.directory("bin")
    answers, questions, agent = agents / "answers", agents / "log", agents / "systemd-ask-password"
    agent.write_text(f'#!/bin/sh\necho "$@" >>{questions}\n'
                     f'grep -m1 . {answers} && sed -i 1d {answers}\n')
    agent.chmod(0o755)
    monkeypatch.setenv("PATH", f"{agents}:{os.environ['PATH']}")

    with contextlib.closing(Machine(rig)) as machine:
        def mount(options, **expected):
            machine.fstab.write_text(f"label=safe {machine.mountpoint} mendfs {options} 0 2\n")
            return machine.run("mount", "--fstab", machine.fstab, machine.mountpoint, **expected,
                               **NO_TERMINAL)

        machine.connect(*disks)
        [found] = json_of(machine.run(MENDFS, "list", "--json"))["pools"]
        assert (found["encrypted"], found["nodes"], found["nodes_found"]) == (True, 3, 3)
        machine.run("/sbin/fsck.mendfs", "-a", disks[0])
        mount(f"keyfile={key}")
        machine.run(MENDFS, "unmount", machine.mountpoint)
        assert not questions.exists()

        answers.write_bytes(OTHER + b"\n" + KEY + b"\n")
        machine.run("/sbin/mount.mendfs", "label=safe", machine.mountpoint, **NO_TERMINAL)
        machine.run(MENDFS, "unmount", machine.mountpoint)
        first, second = questions.read_text().splitlines()
        assert "for the pool safe" in first and "That was wrong" in second

        # mount(8) drops PATH.
        shutil.copy(agent, next(rig.root.glob("sbin*")))
        assert "no key was given" in mount("encrypted", status=1).stderr
        answers.write_bytes(KEY + b"\n")
        mount("encrypted")
        assert machine.is_mounted()
