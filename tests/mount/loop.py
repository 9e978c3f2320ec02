"""Direct-I/O loop devices that can be counted, unplugged and plugged in again."""

import errno
import fcntl
import os
import stat
import struct
from pathlib import Path

LOOP_CLR_FD = 0x4C01
LOOP_SET_STATUS64 = 0x4C04
LOOP_GET_STATUS64 = 0x4C05
LOOP_CONFIGURE = 0x4C0A
LOOP_CTL_GET_FREE = 0x4C82
LO_FLAGS_DIRECT_IO = 16
INFO_BYTES = 232
SIZELIMIT_AT = 32
FLAGS_AT = 52


def _device_node(number):
    """Where nothing populates /dev, a new loop device has no node yet."""
    path = Path(f"/dev/loop{number}")
    major, minor = Path(f"/sys/block/loop{number}/dev").read_text().split(":")
    try:
        os.mknod(path, stat.S_IFBLK | 0o600, os.makedev(int(major), int(minor)))
    except FileExistsError:
        pass
    return path


class Loop:
    def __init__(self, image, size=None):
        """Attaches `image`, after making it a sparse file of `size` bytes if that is given."""
        self.image = Path(image)
        if size is not None:
            with open(image, "wb") as file:
                file.truncate(size)
        with open(image, "r+b") as backing, open("/dev/loop-control", "rb") as control:
            config = bytearray(struct.pack("II", backing.fileno(), 0) + bytes(INFO_BYTES + 64))
            struct.pack_into("I", config, 8 + FLAGS_AT, LO_FLAGS_DIRECT_IO)
            while True:
                self.path = _device_node(fcntl.ioctl(control, LOOP_CTL_GET_FREE))
                try:
                    return self._ioctl(LOOP_CONFIGURE, config)
                except OSError as error:  # another test may have taken it first
                    if error.errno != errno.EBUSY:
                        raise

    def __fspath__(self):
        return str(self.path)

    __str__ = __fspath__

    def _ioctl(self, request, argument=0):
        with open(self.path, "r+b", buffering=0) as device:
            fcntl.ioctl(device, request, argument)

    def _counter(self, field):
        return 512 * int(Path(f"/sys/block/{self.path.name}/stat").read_text().split()[field])

    def bytes_read(self):
        return self._counter(2)

    def bytes_written(self):
        return self._counter(6)

    def _limit(self, size):
        info = bytearray(INFO_BYTES)
        self._ioctl(LOOP_GET_STATUS64, info)
        struct.pack_into("Q", info, SIZELIMIT_AT, size)
        self._ioctl(LOOP_SET_STATUS64, info)

    def unplug(self):
        """Shrinks it to nothing, which works even while it is open."""
        self._limit(1)

    def plug(self):
        self._limit(0)

    def detach(self):
        if self.path:
            self._ioctl(LOOP_CLR_FD)
            self.path = None
