"""An encrypted pool beside a plain one, on the same six devices."""

from measure import Samples, print_table, speed
from peers import FSYNC, OVERWRITE, RANDOM_READ, READ, WRITE, small_blocks, streams
from rig import TEST_KEY
from systems import Mendfs, disks

AIMS = {WRITE: 0.8, READ: 0.8, RANDOM_READ: 0.85, FSYNC: 0.85, OVERWRITE: 0}


def measure(rig, rounds):
    loops, path, samples = disks(rig), rig.directory("mnt"), Samples()
    systems = [Mendfs(path, name="plain"),
               Mendfs(path, name="encrypted", key_file=rig.key_file(TEST_KEY + b"bench"))]

    for turn in range(rounds):
        for system in reversed(systems) if turn % 2 else systems:
            try:
                system.create(loops)
                for workload in (streams, small_blocks):
                    workload(system, samples.recorder(system.name), None)
            finally:
                system.unmount()

    rows = [[row, ours, plain, speed(row, ours, plain, AIMS[row])]
            for row, ours, plain in samples.rows("encrypted", "plain")]
    print_table([f"median of {rounds}", "encrypted", "plain", "speed"], rows)
