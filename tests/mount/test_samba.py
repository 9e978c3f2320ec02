"""Windows's "Previous Versions", through an smbd that has nothing of the machine's own."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import threading

import pytest
from rig import REPOSITORY, require, require_program, require_root, run

SMBD = "/usr/sbin/smbd"
DIRECTORIES = ("private dir", "lock directory", "state directory", "cache directory",
               "pid directory", "ncalrpc dir", "binddns dir")


def write_configuration(rig, pool):
    """The share is the one in the documentation."""
    page = (REPOSITORY / "docs/snapshots.md").read_text()
    share = re.search(r"```ini\n(\[tank\].*?)```", page, re.S)[1]
    path = rig.path("smb.conf")
    path.write_text("\n".join([
        "[global]",
        *(f"{setting} = {rig.directory('samba')}" for setting in DIRECTORIES),
        f"log file = {path}.log",
        "server role = standalone server",
        "interfaces = 127.0.0.1",
        "bind interfaces only = yes",
        "disable netbios = yes",
        "load printers = no",
        "disable spoolss = yes",
        "rpc start on demand helpers = no",
        "map to guest = bad user",
        share.replace("/srv/tank", str(pool.path)),
        "guest ok = yes",
        "read only = no",
        "",
    ]))
    return path


@pytest.fixture
def shared(rig):
    """A pool, and a function that runs smbclient on it. As inetd would, the test listens and gives
    each connection to an smbd, so no other test can take its port."""
    require_root()
    require_program("smbclient")
    require(os.access(SMBD, os.X_OK), "samba is not installed")
    pool = rig.create().mount("allow_other")
    configuration, servers = write_configuration(rig, pool), []

    def serve(listener):
        with contextlib.suppress(OSError), listener.accept()[0] as connection:
            servers.append(subprocess.Popen(
                [SMBD, "--configfile", configuration, "--log-basename", rig.root,
                 "--no-process-group"],
                stdin=connection, stdout=subprocess.DEVNULL, start_new_session=True))

    def client(commands):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            listener.settimeout(60)
            server = threading.Thread(target=serve, args=[listener])
            server.start()
            done = run("smbclient", "//127.0.0.1/tank", "--port", listener.getsockname()[1],
                       "--configfile", configuration, "--no-pass", "--user", "guest",
                       "--command", commands, cwd=rig.root, status=None)
            server.join()
        return done.stdout + done.stderr

    yield pool, client
    for server in servers:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def test_previous_versions_are_listed_and_read(rig, shared):
    pool, client = shared
    (pool.path / "letters").mkdir()
    letter, versions = pool.path / "letters/letter", {}
    for text in "first draft", "second draft":
        letter.write_text(text)
        versions[pool.json("snapshot", "create")["name"]] = text
    pool.command("snapshot", "create", "--name", "not for Windows")
    letter.write_text("final")

    said = client("ls; allinfo letters/letter")
    assert sorted(re.findall(r"^@GMT-\S+", said, re.M)) == sorted(versions), said
    assert "letters" in said and ".snapshots" not in said

    letter.unlink()
    said = client("; ".join(f"get {name}/letters/letter {name}" for name in versions))
    assert {name: (rig.root / name).read_text() for name in versions
            if (rig.root / name).exists()} == versions, said
