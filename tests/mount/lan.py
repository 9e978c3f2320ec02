"""Hosts in network namespaces, on switches that count their bytes and can hold them to a rate.

    mounting host ---- core ---- rack ---- host
                         +------ host

Every namespace is new, and is held only by a descriptor and by the servers in it. So nothing is
left behind however a test ends, and nothing here can reach the machine's own network.
"""

import contextlib
import ctypes
import os
import signal
import subprocess
from collections import Counter
from pathlib import Path

from rig import MENDFS, MIB, require, require_program, require_root, run, wait_until
from servers import write_key

CLONE_NEWNET = 0x40000000
OWN = "/proc/thread-self/ns/net"
PORT = 10809
LIBC = ctypes.CDLL(None, use_errno=True)


def enter(descriptor):
    if LIBC.setns(descriptor, CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), "setns")


class Namespace:
    def __init__(self):
        with self.returning():
            require(LIBC.unshare(CLONE_NEWNET) == 0, "network namespaces cannot be made here")
            self.descriptor = os.open(OWN, os.O_RDONLY)
        self.path = f"/proc/{os.getpid()}/fd/{self.descriptor}"

    @staticmethod
    @contextlib.contextmanager
    def returning():
        home = os.open(OWN, os.O_RDONLY)
        try:
            yield
        finally:
            enter(home)
            os.close(home)

    @contextlib.contextmanager
    def inside(self):
        """This thread, and the programs that it starts, are in the namespace."""
        with self.returning():
            enter(self.descriptor)
            yield

    def batch(self, program, lines):
        with self.inside():
            run(program, "-batch", "-", input="".join(line + "\n" for line in lines))

    def close(self):
        os.close(self.descriptor)


class Host(Namespace):
    """`uris` has a node for each of `images`. The server is `mendfs serve`, or stock nbdkit."""

    def __init__(self, lan, number, rack):
        super().__init__()
        self.lan, self.rack = lan, rack
        self.name, self.address = f"host{number}", f"10.0.0.{number + 1}"
        self.images, self.process = [], None
        self.directory = lan.rig.directory("host")
        self.log = self.directory.with_suffix(".log")

    def add_disk(self, size):
        self.images.append(self.directory / f"disk{len(self.images)}")
        with open(self.images[-1], "wb") as file:
            file.truncate(size)

    def uri(self, export=""):
        if self.lan.key:
            return f"nbds://nas@{self.address}:{PORT}/{export}?tls-psk-file={self.lan.key}"
        return f"nbd://{self.address}:{PORT}/{export}".rstrip("/")

    @property
    def uris(self):
        return [self.uri(image.name) for image in self.images]

    def stock_command(self):
        tls = ["--tls=require", f"--tls-psk={self.lan.key}"] if self.lan.key else []
        return ["nbdkit", "--foreground", "--exit-with-parent", "--ipaddr", self.address, *tls,
                "file", f"dir={self.directory}"]

    def serve_command(self, peers):
        command = [MENDFS, "serve", "--listen", f"{self.address}:{PORT}"]
        command += ["--tls-psk", self.lan.key] if self.lan.key else ["--insecure"]
        command += [word for peer in peers if peer is not self for word in ("--peer", peer.uri())]
        return command + [f"{image.name}={image}" for image in self.images]

    def start(self, stock=False, peers=None, env=None):
        """Its peers are by default all the hosts that there are so far. See await_server()."""
        self.stop()
        peers = self.lan.hosts if peers is None else peers
        command = self.stock_command() if stock else self.serve_command(peers)
        with self.inside(), open(self.log, "ab") as log:
            self.process = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", *map(str, command)], stdout=log, stderr=log,
                env=env)
        return self

    def is_listening(self):
        assert self.process.poll() is None, self.log.read_text()
        with self.inside():
            return f":{PORT:04X} 00000000:0000 0A" in Path("/proc/thread-self/net/tcp").read_text()

    def await_server(self):
        wait_until(self.is_listening, f"{self.name} listens")
        return self

    def stop(self):
        """As a power cut would, but that the host's kernel still closes the connections."""
        if self.process:
            self.process.send_signal(signal.SIGKILL)
            self.process.wait(60)
        self.process = None

    def close(self):
        self.stop()
        super().close()


class Traffic:
    """Bytes on the links, headers and acknowledgements included."""

    def __init__(self):
        self.sent, self.received = Counter(), Counter()  # by the name of a host or a rack
        self.total = 0  # each byte once, where it is sent
        self.here = 0  # to and from the mounting host
        self.across_racks = 0


class Lan:
    """Use it through Lan.made(). The test's own thread is then the mounting host."""

    def __init__(self, rig, stack, tls):
        self.rig, self.stack = rig, stack
        self.key = write_key(rig.path("key"), "nas", "1") if tls else None
        self.hosts, self.racks = [], []
        self.switches = stack.enter_context(contextlib.closing(Namespace()))
        self.switches.batch("ip", self.bridge("core"))
        self.here = self.plug(0, None)

    @classmethod
    @contextlib.contextmanager
    def made(cls, rig, tls=False):
        require_root()
        for program in "ip", "tc", "nbdkit":
            require_program(program)
        with contextlib.ExitStack() as stack:
            lan = cls(rig, stack, tls)
            with lan.here.inside():
                yield lan

    @staticmethod
    def up(link, switch=None):
        """With no IPv6 address, a link sends nothing of its own."""
        return [f"link set {link} addrgenmode none" + (f" master {switch}" if switch else ""),
                f"link set {link} up"]

    def bridge(self, name):
        return [f"link add {name} type bridge mcast_snooping 0", *self.up(name)]

    def plug(self, number, rack):
        host = self.stack.enter_context(contextlib.closing(Host(self, number, rack)))
        switch, lines = "core" if rack is None else f"switch-{rack}", []
        if rack is not None and rack not in self.racks:
            self.racks.append(rack)
            lines += [*self.bridge(switch), f"link add rack-{rack} type veth peer up-{rack}",
                      *self.up(f"rack-{rack}", "core"), *self.up(f"up-{rack}", switch)]
        lines += [f"link add {host.name} type veth peer eth0 netns {host.path}",
                  *self.up(host.name, switch)]
        self.switches.batch("ip", lines)
        host.batch("ip", [f"address add {host.address}/24 dev eth0", *self.up("eth0"),
                          "link set lo up"])
        return host

    def add(self, disks=1, size=64 * MIB, rack=None):
        """A host with empty disks, and no server yet."""
        host = self.plug(len(self.hosts) + 1, rack)
        self.hosts.append(host)
        for _ in range(disks):
            host.add_disk(size)
        return host

    def start(self, hosts=None, stock=False):
        """Starts or restarts the servers, by default on all hosts. Returns their nodes."""
        hosts = self.hosts if hosts is None else hosts
        for host in hosts:
            host.start(stock)
        return [uri for host in hosts for uri in host.await_server().uris]

    def limit(self, bits_per_second):
        """Holds each host's link to this rate in each direction. None lifts the limit."""
        # A bucket of two full segments, so that the kernel need not cut them up.
        qdisc = "pfifo limit 10000"
        if bits_per_second:
            qdisc = f"tbf rate {bits_per_second}bit burst 128kb limit 16mb"
        hosts = [self.here, *self.hosts]
        self.switches.batch("tc", [f"qdisc replace dev {h.name} root {qdisc}" for h in hosts])
        for host in hosts:
            host.batch("tc", [f"qdisc replace dev eth0 root {qdisc}"])

    def counters(self):
        """What each port of the switches has received and sent."""
        with self.switches.inside():
            lines = Path("/proc/thread-self/net/dev").read_text().splitlines()[2:]
        rows = (line.replace(":", " ").split() for line in lines)
        return {row[0]: (int(row[1]), int(row[9])) for row in rows}

    @contextlib.contextmanager
    def traffic(self):
        """Gives a Traffic, which is filled in at the end of the block."""
        traffic, before = Traffic(), self.counters()
        yield traffic
        for port, (inward, outward) in self.counters().items():
            traffic.sent[port] = inward - before[port][0]
            traffic.received[port] = outward - before[port][1]
        traffic.total = sum(traffic.sent[host.name] for host in [self.here, *self.hosts])
        traffic.here = traffic.sent[self.here.name] + traffic.received[self.here.name]
        traffic.across_racks = sum(traffic.sent[f"rack-{rack}"] for rack in self.racks)
