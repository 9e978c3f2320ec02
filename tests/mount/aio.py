"""Queued writes, through io_submit(2)."""

import ctypes
import platform
import struct

from rig import require
from users import call

CALLS = {  # io_setup, io_destroy, io_submit, io_getevents
    "x86_64": (206, 207, 209, 208),
    "aarch64": (0, 1, 2, 4),
}
IOCB_CMD_PWRITE = 1
EVENT = struct.Struct("QQqq")


class Queue:
    def __init__(self, depth=1):
        require(platform.machine() in CALLS, "the numbers of the system calls are not known")
        setup, self._destroy, self._submit, self._getevents = CALLS[platform.machine()]
        self._context, self._lengths = ctypes.c_ulong(), []
        call("syscall", setup, depth, ctypes.byref(self._context))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        call("syscall", self._destroy, self._context)

    def write(self, file, memory, offset, flags=0):
        """`memory` is an mmap, which must stay as it is until wait()."""
        address = ctypes.addressof(ctypes.c_char.from_buffer(memory))
        block = ctypes.create_string_buffer(
            struct.pack("QIIHhIQQq16x", 0, 0, flags, IOCB_CMD_PWRITE, 0, file, address,
                        len(memory), offset))
        call("syscall", self._submit, self._context, ctypes.c_long(1),
             ctypes.byref(ctypes.c_void_p(ctypes.addressof(block))))
        self._lengths.append(len(memory))

    def wait(self):
        """For all the writes, each of which must be whole."""
        results = []
        while len(results) < len(self._lengths):
            event, one = ctypes.create_string_buffer(EVENT.size), ctypes.c_long(1)
            if call("syscall", self._getevents, self._context, one, one, event, None):
                results.append(EVENT.unpack(event)[2])
        assert sorted(results) == sorted(self._lengths)
        self._lengths = []
