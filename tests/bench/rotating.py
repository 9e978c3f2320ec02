"""mendfs beside btrfs raid6 on modelled hard disks."""

import random
import sys
import tarfile
from pathlib import Path

from measure import Samples, number, print_table, speed
from modelled import HardDisks
from rig import MENDFS, MIB, run
from rotating_workloads import AIMS, LIMITS, WORKLOADS, Trial
from systems import Btrfs, Mendfs


def on_hard_disks(path, program, name):
    """A release without --media takes loop devices for flash."""
    knows_media = "--media" in run(program, "create", "--help").stdout
    return Mendfs(path, program=program, name=name, flags=["--media", "disk"] * knows_media)


def shuffled_tree(rig):
    """This machine's headers, with each directory in no order, as tar and cp find it on ext4."""
    archive, rng = rig.path("tree"), random.Random(0)

    def add(path, name):
        if path.is_symlink():
            return
        out.add(path, name, recursive=False)
        children = sorted(path.iterdir()) if path.is_dir() else []
        for child in rng.sample(children, len(children)):
            add(child, f"{name}/{child.name}")

    with tarfile.open(archive, "w", format=tarfile.GNU_FORMAT) as out:
        add(Path("/usr/include"), "tree")
    return archive


def print_speeds(samples, rounds, rivals):
    header = [f"median of {rounds}", "mendfs"]
    header += [cell for rival in rivals for cell in (rival, "speed")] + ["aim", "MiB read"]
    header += [f"by {rival}" for rival in rivals]
    rows = []
    for row, aim in AIMS.items():
        if (ours := samples.median(row, "mendfs")) is None:
            continue
        cells = [row, ours]
        for rival in rivals:
            theirs = samples.median(row, rival)
            cells += [theirs, speed(row, ours, theirs, aim if rival == "btrfs" else 0)]
        cells += [f"{aim}×", *(samples.median(row, (n, "MiB read")) for n in ["mendfs", *rivals])]
        rows.append(cells)
    if rows:
        print_table(header, rows)


def print_limits(samples, rounds, names):
    rows = []
    for row, (least, most) in LIMITS.items():
        ours, *theirs = (samples.median(row, name) for name in names)
        if ours is not None:
            shown = number(ours) if least <= ours <= (most or ours) else f"**{number(ours)}**"
            rows.append([row, shown, *theirs, f"at most {most}" if most else f"at least {least}"])
    if rows:
        print_table([f"median of {rounds}", *names, "aim"], rows)


def print_counts(samples, names):
    """Unlike times, these hardly depend on what else the machine is doing."""
    counts = "requests", "jumps", "flushes", "MiB read", "MiB written", "busiest disk, s"
    rows = [[row, name, *(samples.median(row, (name, count)) for count in counts)]
            for row in [*AIMS, *LIMITS] for name in names]
    print_table(["what the disks did", "", *counts], [row for row in rows if row[2] is not None])


class Recorder:
    def __init__(self, samples, name):
        self.samples, self.name = samples, name

    def __call__(self, row, value, counters=None):
        print(f"{self.name}: {row}: {number(value)}", file=sys.stderr)
        self.samples.add(row, self.name, value)
        if not counters:
            return
        total = {key: sum(disk[key] for disk in counters) for key in counters[0]}
        counts = {"requests": total["reads"] + total["writes"], "jumps": total["jumps"],
                  "flushes": total["flushes"], "MiB read": total["bytes_read"] / MIB,
                  "MiB written": total["bytes_written"] / MIB,
                  "busiest disk, s": max(disk["busy_seconds"] for disk in counters)}
        for count, amount in counts.items():
            self.samples.add(row, (self.name, count), amount)


def compare(rig, rounds, workloads, baseline=None, alone=False):
    path, samples = rig.directory("mnt"), Samples()
    systems = [on_hard_disks(path, MENDFS, "mendfs")]
    systems += [on_hard_disks(path, baseline, "baseline")] if baseline else []
    systems += [] if alone else [Btrfs(path)]
    chosen = [WORKLOADS[name] for name in workloads]
    archive = shuffled_tree(rig) if {"tree", "busy"} & set(workloads) else None
    count, ready_gib = max(w.disks for w in chosen), max(w.timed_gib for w in chosen)

    with HardDisks(rig.directory("disks"), count, ready_gib) as disks:
        for turn in range(rounds):
            for workload in chosen:
                for system in systems if turn % 2 else reversed(systems):
                    workload.run(Trial(system, disks, Recorder(samples, system.name), archive))

    names = [system.name for system in systems]
    print_speeds(samples, rounds, names[1:])
    print_limits(samples, rounds, names)
    print_counts(samples, names)
