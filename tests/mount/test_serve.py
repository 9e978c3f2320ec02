"""`mendfs serve` as an NBD server, and its command line. tests/unit/serve has its jobs."""

import contextlib
import errno
import os
import re
import shutil
import signal
import socket
import stat
import struct
import subprocess

import pytest
from rig import (
    KIB, MENDFS, MIB, fill, mendfs, require_program, run, snapshot, wait_until, write_random,
)
from servers import write_key

READ, WRITE, FLUSH = 0, 1, 3


class Host:
    """Serves the disks as d0, d1 and so on. `uris` is what it says they are."""

    def __init__(self, rig, disks, *flags, listen=None):
        require_program("nbdkit")
        self.socket, self.log = rig.path("socket"), rig.path("log")
        place = ["--listen", listen] if listen else ["--socket", self.socket]
        self.command = [MENDFS, "serve", *place, *flags]
        self.command += [f"d{i}={disk}" for i, disk in enumerate(disks)]
        self.count, self.process, self.uris = len(disks), None, []

    def start(self):
        with open(self.log, "wb") as log:
            self.process = subprocess.Popen(list(map(str, self.command)), stderr=log)
        wait_until(lambda: len(self.announced()) == self.count or self.process.poll() is not None,
                   "it serves")
        assert self.process.poll() is None, self.log.read_text()
        self.uris = self.announced()
        return self

    def announced(self):
        return re.findall(r"^serving .* as (\S+)\n", self.log.read_text(), re.M)

    def close(self, how=signal.SIGKILL):
        self.process.send_signal(how)
        return self.process.wait(60)


@pytest.fixture
def host(rig):
    with contextlib.ExitStack() as stack:
        def start(*arguments, **options):
            return stack.enter_context(contextlib.closing(Host(rig, *arguments, **options))).start()

        yield start


class Client:
    """As little of NBD as will do."""

    def __init__(self, host, export="d0"):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.connect(str(host.socket))
        self.receive(18)
        self.socket.sendall(struct.pack(">I8sII", 3, b"IHAVEOPT", 1, len(export)) + export.encode())
        self.size, self.flags = struct.unpack(">QH", self.receive(10))

    def receive(self, length):
        return self.socket.recv(length, socket.MSG_WAITALL)

    def send(self, kind, offset=0, length=0, data=b""):
        self.socket.sendall(struct.pack(">IHHQQI", 0x25609513, 0, kind, 0, offset, length) + data)

    def ask(self, *request):
        """Returns the error."""
        self.send(*request)
        return struct.unpack(">IIQ", self.receive(16))[1]

    def read(self, offset, length):
        assert self.ask(READ, offset, length) == 0
        return self.receive(length)

    def write(self, offset, data):
        return self.ask(WRITE, offset, len(data), data)


@pytest.mark.parametrize("kind", ["directory", "image", "loop"])
def test_a_pool_moves_to_a_host_and_back_as_it_is(rig, host, kind):
    pool = rig.create(3, "rs:2+1", kind, 32 * MIB).mount()
    fill(pool.path, 1, large=MIB, small_files=4)
    expected = snapshot(pool.path)
    pool.unmount()

    server = host(pool.nodes)
    assert "in use" in mendfs("create", "--force", *pool.nodes, status=1).stderr
    pool.mount(nodes=server.uris)
    assert snapshot(pool.path) == expected
    status = pool.status()
    assert status["state"] == "healthy"
    assert all(node["written_bytes"] < MIB for node in status["nodes"])
    fill(pool.path, 2, large=MIB, small_files=4)
    expected = snapshot(pool.path)
    pool.unmount()

    assert server.close(signal.SIGTERM) == 0 and not server.socket.exists()
    pool.fsck("--data")
    assert snapshot(pool.mount().path) == expected


def test_directories_are_left_empty_until_written_and_give_room_back(rig, host):
    directories = rig.nodes(3)
    server = host(directories, "--size", "48M")
    assert Client(server).read(48 * MIB - 100, 100) == bytes(100)
    assert not any(os.listdir(directory) for directory in directories)

    def taken():
        return (directories[0] / "mendfs.slots").stat().st_blocks * 512

    pool = rig.create(server.uris, "rs:2+1").mount()
    assert [node["size_bytes"] for node in pool.status()["nodes"]] == [48 * MIB] * 3
    (pool.path / "file").write_bytes(os.urandom(8 * MIB))
    pool.remount()
    full = taken()
    (pool.path / "file").unlink()
    pool.remount()
    wait_until(lambda: taken() < full - 3 * MIB, "the room is given back")


def test_a_disk_that_goes_is_missing_until_it_is_back(rig, host):
    images = rig.nodes(3, "image", 32 * MIB)
    pool = rig.create(host(images).uris, "rs:2+1").mount()
    images[1].rename(rig.root / "away")
    fill(pool.path, 1, large=MIB, small_files=4)
    pool.sync()
    wait_until(lambda: pool.node_states() == ["online", "missing", "online"], "it is missed")

    shutil.copy(rig.root / "away", images[1])
    pool.await_state("healthy")
    pool.unmount()
    pool.fsck("--data")


@pytest.mark.parametrize("kind", ["directory", "image"])
def test_an_export_is_a_flat_range_of_bytes(rig, host, kind):
    server = host(rig.nodes(1, kind, 8 * MIB), "--size", "8M")
    client = Client(server, "")
    assert client.size == 8 * MIB
    expected = bytearray(client.size)
    for offset in (MIB - 4 * KIB, 7 * MIB - 8 * KIB, 3 * MIB):  # across a directory's files
        expected[offset:offset + 16 * KIB] = data = os.urandom(16 * KIB)
        assert client.write(offset, data) == 0
        assert client.read(0, client.size) == expected
    assert client.read(MIB - 7, 19) == expected[MIB - 7:MIB + 12]
    assert client.write(512, bytes(512)) == errno.EINVAL
    assert client.write(client.size, bytes(4 * KIB)) == errno.ENOSPC


def test_writes_are_direct_and_a_flush_reaches_the_disk(rig, host):
    disk = rig.loop(8 * MIB)
    server = host([disk])
    process = f"/proc/{server.process.pid}"
    flags = [int(re.search(r"flags:\s+(\d+)", open(f"{process}/fdinfo/{fd}").read())[1], 8)
             for fd in os.listdir(f"{process}/fd")
             if os.readlink(f"{process}/fd/{fd}") == str(disk)]
    assert any(flag & os.O_DIRECT and flag & os.O_RDWR for flag in flags)

    def flushes():
        return int(open(f"/sys/block/{os.path.basename(str(disk))}/stat").read().split()[15])

    client = Client(server)
    assert client.write(0, os.urandom(4 * KIB)) == 0
    before = flushes()
    assert client.ask(FLUSH) == 0 and flushes() > before


def test_a_server_outlives_clients_that_die_in_the_middle_of_replies(rig, host):
    server = host([rig.image(8 * MIB)])

    def answers(then_leave):
        """False while the server starts again."""
        with contextlib.suppress(OSError, struct.error):
            client = Client(server)
            with client.socket:
                for _ in range(then_leave):
                    client.send(READ, 0, MIB)
                return len(client.receive(16)) == 16 if then_leave else client.read(0, 1) == b"\0"

    for _ in range(3):
        wait_until(lambda: answers(then_leave=8), "it starts to answer")
    wait_until(lambda: answers(then_leave=0), "it answers again")
    assert server.process.poll() is None


def test_with_a_key_only_its_holders_get_in(rig, host):
    key, other = write_key(rig.path("key"), "nas", "a"), write_key(rig.path("key"), "nas", "b")
    server = host(rig.nodes(3, "image", 32 * MIB), "--tls-psk", key, listen="127.0.0.1:0")
    assert re.fullmatch(r"nbds://nas@127\.0\.0\.1:\d+/d0", server.uris[0])
    for uris in (server.uris, [f"{uri}?tls-psk-file={other}" for uri in server.uris],
                 [uri.replace("nbds://nas@", "nbd://") for uri in server.uris]):
        complaint = mendfs("create", *uris, status=1).stderr
        assert "no NBD connection" in complaint and "?tls-psk-file=FILE" in complaint
    pool = rig.create([f"{uri}?tls-psk-file={key}" for uri in server.uris]).mount()
    assert pool.status()["state"] == "healthy"


def test_a_client_that_leaves_in_good_order_puts_no_error_in_the_log(rig, host):
    key = write_key(rig.path("key"), "nas", "a")
    server = host(rig.nodes(2, "image", 32 * MIB), "--tls-psk", key, listen="127.0.0.1:0")

    def sockets():
        listing = run("ls", "-l", f"/proc/{server.process.pid}/fd", status=None)
        return listing.stdout.count("socket:")

    idle = sockets()
    rig.create([f"{uri}?tls-psk-file={key}" for uri in server.uris])
    wait_until(lambda: sockets() == idle, "the connections have ended")
    assert "error" not in server.log.read_text()


def test_peers_call_each_other_with_the_key(rig, host):
    key = write_key(rig.path("key"), "nas", "a")

    def nodes(server):
        return [f"{uri}?tls-psk-file={key}" for uri in server.uris]

    old = host(rig.nodes(3, "image", 32 * MIB), "--tls-psk", key, listen="127.0.0.1:0")
    peer = old.uris[0].replace("nas@", "").removesuffix("/d0")
    new = host([rig.image(32 * MIB)], "--tls-psk", key, "--peer", peer, listen="127.0.0.1:0")
    pool = rig.create(nodes(old), "rs:2+1").mount()
    contents = write_random(pool.path / "file", 8 * MIB, 1)
    pool.unmount()

    del pool.nodes[0]
    report = pool.json("replace", "--node", 0, "--with", *nodes(new), "--wait")
    assert report["rebuilt_bytes"] * 0.9 < report["wire_bytes"] < report["rebuilt_bytes"] * 1.5
    assert report["wire_bytes_here"] < report["wire_bytes"] / 4
    pool.mount("ro", [pool.nodes[0], *nodes(new)])
    assert (pool.path / "file").read_bytes() == contents


def test_a_socket_is_private_and_only_a_dead_one_is_replaced(rig, host):
    server = host([rig.image(8 * MIB)])
    assert not server.socket.stat().st_mode & stat.S_IRWXO
    taken = rig.image(1)
    for path in (server.socket, taken):
        refused = mendfs("serve", "--socket", path, f"a={rig.image(8 * MIB)}", status=1)
        assert "exists" in refused.stderr and path.exists()
    server.close()
    assert Client(server.start()).size == 8 * MIB


def test_without_tls_an_open_address_takes_a_flag(rig):
    """In a network of its own, which nothing else can reach."""
    require_program("nbdkit")
    command = ["unshare", "--map-root-user", "--net", MENDFS, "serve", f"a={rig.image(8 * MIB)}"]
    for address in ("0.0.0.0:10809", "[::]:10809", "192.0.2.1:10809"):
        assert "--insecure" in run(*command, "--listen", address, status=2).stderr
    command += ["--insecure", "--listen", "0.0.0.0:10809"]
    with subprocess.Popen(list(map(str, command)), stderr=subprocess.PIPE, text=True) as server:
        said = server.stderr.readline()
        server.terminate()
    assert "as nbd://0.0.0.0:10809/a" in said


@pytest.mark.parametrize(
    "words, status, complaint",
    [
        ("a=image", 2, "either --listen or --socket"),
        ("--socket s --listen 127.0.0.1:0 a=image", 2, "either --listen or --socket"),
        ("--listen 127.0.0.1 a=image", 2, "not ADDRESS:PORT"),
        ("--listen 127.0.0.1:65536 a=image", 2, "not ADDRESS:PORT"),
        ("--socket s", 2, "NAME=DISK is missing"),
        ("--socket s image", 2, "not NAME=DISK"),
        ("--socket s .jobs-1=image", 2, "cannot name a disk"),
        ("--socket s a=image a=full", 2, "two disks are named"),
        ("--socket s --peer b a=image", 2, "a peer is a URI"),
        ("--socket s --peer nbd+unix:///b?socket=t a=image", 2, "without a disk"),
        ("--socket s --peer nbds+unix://?socket=t a=image", 2, "needs --tls-psk"),
        ("--socket s --tls-psk image a=image", 1, "USER:HEXKEY"),
        ("--socket s a=image b=./image", 1, "the same disk"),
        ("--socket s a=absent", 1, "No such file"),
        ("--socket s a=full", 1, "other files"),
    ],
)
def test_wrong_use_is_explained_and_leaves_nothing(rig, words, status, complaint):
    require_program("nbdkit")
    rig.image(8 * MIB).rename(rig.root / "image")
    (rig.root / "full" / "file").mkdir(parents=True)
    said = mendfs("serve", *words.split(), status=status, cwd=rig.root).stderr
    assert said.startswith("mendfs: ") and complaint in said
    assert sorted(os.listdir(rig.root)) == ["full", "image"]


def test_a_disk_in_use_is_not_served(rig, host):
    pool = rig.create(2, "rs:1+1", size=32 * MIB).mount()
    served = rig.image(8 * MIB)
    host([served])
    for disk in (pool.nodes[0], served):
        assert "in use" in mendfs("serve", "--socket", rig.path("s"), f"a={disk}", status=1).stderr
