"""A mount namespace that stands for a machine with mendfs installed, and only a test's disks."""

import os
import shutil
import stat
import subprocess
from pathlib import Path

from rig import MENDFS, require_root, run, wait_until
from users import MS_BIND, call, enter_private_mounts


class Machine:
    def __init__(self, rig):
        require_root()
        self.fstab = rig.path("fstab")
        self.mountpoint = rig.directory("srv")
        sbin = rig.directory("sbin")
        shutil.copy(shutil.which("fsck", path="/sbin:/usr/sbin"), sbin)
        for name in ("mount", "mount.fuse", "fsck"):
            (sbin / f"{name}.mendfs").symlink_to(MENDFS)

        def start():
            enter_private_mounts(rig.root)
            devices = {name: os.stat(name).st_rdev for name in ("/dev/null", "/dev/fuse")}
            call("mount", bytes(sbin), b"/sbin", None, MS_BIND, None)
            for directory in (b"/dev", b"/run"):
                call("mount", b"tmpfs", directory, b"tmpfs", 0, None)
            for name, number in devices.items():
                os.mknod(name, stat.S_IFCHR | 0o666, number)

        self.holder = subprocess.Popen(["cat"], stdin=subprocess.PIPE, preexec_fn=start)

    def inside(self, path):
        """The name by which the test reaches one of the machine's paths."""
        return Path(f"/proc/{self.holder.pid}/root{path}")

    def command(self, *words):
        return ["nsenter", "--mount", "--target", str(self.holder.pid), *map(str, words)]

    def run(self, *words, **options):
        environment = dict(os.environ, FSTAB_FILE=str(self.fstab))
        return run(*self.command(*words), env=environment, **options)

    def connect(self, *disks):
        for disk in disks:
            os.mknod(self.inside(disk), stat.S_IFBLK | 0o600, os.stat(disk).st_rdev)

    def disconnect(self, *disks):
        for disk in disks:
            self.inside(disk).unlink()

    def link(self, name, disk):
        self.inside(name).parent.mkdir(parents=True, exist_ok=True)
        self.inside(name).symlink_to(disk)

    def is_mounted(self):
        return f" {self.mountpoint} " in Path(f"/proc/{self.holder.pid}/mounts").read_text()

    def daemons(self):
        """Every other process in the namespace."""
        own, found = os.readlink(f"/proc/{self.holder.pid}/ns/mnt"), []
        for process in Path("/proc").glob("[0-9]*"):
            try:
                if os.readlink(process / "ns/mnt") == own and process.name != str(self.holder.pid):
                    found.append(int(process.name))
            except OSError:
                pass
        return found

    def close(self):
        if self.is_mounted():
            self.run("umount", "--lazy", self.mountpoint)
        try:
            wait_until(lambda: not self.daemons(), "the daemon ends", 60)
        finally:
            self.holder.communicate()
