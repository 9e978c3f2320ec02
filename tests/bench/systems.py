"""The filesystems under test, behind one interface."""

import json
import os
import re
import subprocess
from pathlib import Path

from rig import GIB, MENDFS, is_mounted, run, wait_until


def drop_caches():
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def disks(rig, count=6):
    """Their files are allocated, so that the host's filesystem has no such work to do later."""
    loops = [rig.loop(4 * GIB) for _ in range(count)]
    for loop in loops:
        run("fallocate", "--length", 4 * GIB, loop.image)
    return loops


def wipe(loop):
    run("wipefs", "--all", "--force", loop)
    size = loop.image.stat().st_size
    with open(loop, "r+b") as device:
        for start in (0, size - 2**20):
            device.seek(start)
            device.write(bytes(2**20))
        os.fsync(device.fileno())


class System:
    def __init__(self, path):
        self.path = path
        self.nodes, self.lost = [], []

    def present(self):
        return [node for node in self.nodes if node not in self.lost]

    def unmount(self):
        if is_mounted(self.path):
            run("umount", self.path)

    def remount(self):
        self.unmount()
        self.mount()

    def cold(self):
        self.unmount()
        drop_caches()
        self.mount()

    def lose(self, count):
        self.unmount()
        self.lost = self.nodes[1:][:count]
        for node in self.lost:
            wipe(node)
        self.mount()

    def sync(self):
        run("sync", "--file-system", self.path)


class Mendfs(System):
    def __init__(self, path, code="auto", prefix=(), program=MENDFS, name="mendfs", flags=(),
                 key_file=None):
        """`flags` are for `create`."""
        super().__init__(path)
        self.code, self.prefix, self.flags = code, prefix, flags
        self.program, self.name = program, name
        self.key = ["--key-file", key_file] if key_file else []
        self.daemon = None

    def command(self, *arguments, **options):
        return run(self.program, *arguments, **options)

    def create(self, nodes):
        self.nodes, self.lost = nodes, []
        self.command("create", "--force", "--code", self.code, *self.flags, *self.key, *nodes)
        self.mount()

    def mount(self):
        command = [*self.prefix, self.program, "mount", "-f", *self.key, *self.present(), self.path]
        self.daemon = subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL)
        wait_until(lambda: is_mounted(self.path), "mendfs mounts")
        os.statvfs(self.path)

    def unmount(self):
        if self.daemon:
            self.command("unmount", self.path)
            self.daemon.wait()
        self.daemon = None

    def sync(self):
        self.command("sync", self.path)

    def forget(self):
        """Makes the kernel drop the names that it has cached, so that it has to ask."""
        Path("/proc/sys/vm/drop_caches").write_text("2")
        self.sync()

    def status(self):
        return json.loads(self.command("status", "--json", self.path, status=None).stdout)

    def rebuild(self, wait=True):
        pairs = [w for n in self.lost for w in ("--node", self.nodes.index(n), "--with", n)]
        self.command("replace", *pairs, *(["--wait"] if wait else []), self.path, timeout=900)
        self.lost = []

    def raw_used(self):
        return self.status()["raw_used_bytes"]

    def memory(self):
        """The most that the daemon has held."""
        lines = Path(f"/proc/{self.daemon.pid}/status").read_text().splitlines()
        return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


class Btrfs(System):
    name = "btrfs"

    def __init__(self, path, options=()):
        super().__init__(path)
        self.options = options

    def create(self, nodes):
        self.nodes, self.lost = nodes, []
        run("mkfs.btrfs", "-f", "-K", "-d", "raid6", "-m", "raid1c3", *nodes)
        self.mount()

    def mount(self):
        if self.lost:
            run("btrfs", "device", "scan", "--forget", *self.nodes, status=None)
        options = ["noatime", "nodiscard", *(f"device={node}" for node in self.present())]
        options += [*self.options, *(["degraded"] if self.lost else [])]
        run("mount", "-t", "btrfs", "-o", ",".join(options), self.nodes[0], self.path)

    def raw_used(self):
        usage = run("btrfs", "filesystem", "usage", "--raw", self.path).stdout
        return int(re.search(r"^\s*Used:\s*(\d+)", usage, re.MULTILINE)[1])

    def rebuild(self):
        for node in self.lost:
            number = self.nodes.index(node) + 1
            run("btrfs", "replace", "start", "-B", "-f", "-K", number, node, self.path, timeout=900)
        self.lost = []


class NullFuse(System):
    """It stores nothing, so it cannot be remounted: dropping the caches makes it cold."""

    name = "null FUSE"

    def create(self, nodes):
        self.daemon = subprocess.Popen([MENDFS.parents[1] / "tests/bench/null-fuse", self.path])
        wait_until(lambda: is_mounted(self.path), "the null daemon mounts")
        device = self.path.stat().st_dev
        setting = f"/sys/class/bdi/{os.major(device)}:{os.minor(device)}/read_ahead_kb"
        Path(setting).write_text("1024")

    def cold(self):
        drop_caches()
