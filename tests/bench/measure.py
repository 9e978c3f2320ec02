"""Timing, fio, and tables of medians."""

import json
import os
import statistics
import time
from collections import defaultdict

from rig import GIB, MIB, run


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def fio(file, mode, block, *options):
    """Returns MiB/s for large blocks and IOPS for small ones, a final fsync included."""
    done = run(
        *("fio", "--name=job", "--output-format=json", "--ioengine=psync", "--fallocate=none"),
        *("--group_reporting", f"--filename={file}", f"--rw={mode}", f"--bs={block}", *options),
        timeout=900,
    )
    job = json.loads(done.stdout)["jobs"][0]
    side = job["read" if "read" in mode else "write"]
    return side["iops"] if block == "4k" else side["bw_bytes"] / MIB


def warm_memory(size):
    """Leaves the page cache that much memory that was just in use.

    A virtual machine's first touch of a page can cost more than reading it from a disk, and would
    be charged to whichever run happened to come first.
    """
    with open(os.memfd_create("warm"), "wb") as memory:
        for _ in range((size + GIB) // MIB):
            memory.write(bytes(MIB))


def stream(file, mode, size, *options):
    """MiB/s."""
    warm_memory(size)
    return fio(file, mode, "1m", f"--size={size}", *options)


def for_seconds(count):
    return "--time_based", f"--runtime={count}"


class Samples:
    def __init__(self):
        self.values = defaultdict(list)

    def add(self, row, column, value):
        self.values[row, column].append(value)

    def recorder(self, column):
        return lambda row, value: self.add(row, column, value)

    def median(self, row, column):
        values = self.values.get((row, column))
        return statistics.median(values) if values else None

    def rows(self, *columns):
        names = [row for row, column in self.values if column == columns[0]]
        return [[name, *(self.median(name, column) for column in columns)] for name in names]

    def compared(self, small, large):
        return [[*row, f"{row[2] / row[1]:.2f}×"] for row in self.rows(small, large)]


def speed(row, ours, theirs, aim=0):
    """How many times faster we are, in bold if that misses the aim. A row ends in its unit."""
    if ours is None or theirs is None:
        return ""
    ratio = theirs / ours if row.endswith(", s") else ours / theirs
    return f"{ratio:.2f}×" if ratio >= aim else f"**{ratio:.2f}×**"


def number(value):
    if value is None:
        return ""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def print_table(header, rows):
    cells = [[c if isinstance(c, str) else number(c) for c in row] for row in [header, *rows]]
    widths = [max(len(row[i]) for row in cells) for i in range(len(header))]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("|", " | ".join(cell.ljust(width) for cell, width in zip(row, widths)), "|")
    print(flush=True)
