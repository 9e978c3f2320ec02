"""Dirty pages that nothing writes back by accident."""

import contextlib
import ctypes
import mmap
import os

libc = ctypes.CDLL(None)
libc.mmap.restype = ctypes.c_void_p


@contextlib.contextmanager
def dirty_pages(path, size):
    """Gives what the file holds. Only every other page is changed, which makes for many writes.

    No descriptor stays open, as one would with the mmap module. Each child process would close it,
    and that writes the pages back.
    """
    file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_TRUNC)
    os.ftruncate(file, size)
    address = libc.mmap(None, ctypes.c_size_t(size), mmap.PROT_READ | mmap.PROT_WRITE,
                        mmap.MAP_SHARED, file, ctypes.c_long(0))
    os.close(file)
    pages = (ctypes.c_char * size).from_address(address)
    try:
        assert pages.raw == bytes(size)  # reading them in takes longer than changing them
        pages[::8192] = b"m" * (size // 8192)
        yield (b"m" + bytes(8191)) * (size // 8192)
    finally:
        libc.munmap(ctypes.c_void_p(address), ctypes.c_size_t(size))
