"""What repairs and degraded reads take from the disks, by the kernel's own counters."""

import os
import random

import pytest
from rig import GIB, LONG, MIB, opened, snapshot, wait_until, write_random

BLOCK = 4096


def read_from(nodes):
    return sum(node.bytes_read() for node in nodes)


def write_large(path, mebibytes):
    rng = random.Random(1)
    noise = rng.randbytes(2 * MIB)
    with open(path, "wb") as file:
        for start in (rng.randrange(MIB) for _ in range(mebibytes)):
            file.write(noise[start:start + MIB])


@pytest.mark.parametrize("code, domains, lost, mebibytes, most, decode", [
    ("rdp:4+2", None, [0], 24, 3.3, 4),
    ("clay:4+2", None, [3], 24, 2.6, 4),
    ("clay:8+3", None, [9], 56, 3.5, 8),
    ("clay:10+4", None, [1], 70, 3.45, 10),
    ("less:10+4", None, [6], 70, 4.8, 10),
    ("clay:6+3", "abcabcabc", [1, 7], 35, 2.45, 3),
])
def test_a_rebuild_reads_little_and_reports_it_truly(rig, code, domains, lost, mebibytes, most,
                                                     decode):
    """With MENDFS_LONG=1 and pytest's -rP, this gives the figures of docs/codes.md."""
    size, mebibytes = (GIB, 1024) if LONG else (64 * MIB, mebibytes)
    count = sum(map(int, code.split(":")[1].split("+")))
    pool = rig.create(count, code, "loop", size, domains).mount()
    write_large(pool.path / "file", mebibytes)
    survivors = [node for i, node in enumerate(pool.nodes) if i not in lost]
    pool.remount(nodes=survivors)
    pool.command("repair", status=None)  # lets the catalog's copies finish moving
    fresh = dict(zip(lost, rig.nodes(len(lost), "loop", size)))

    before = read_from(survivors)
    report = pool.replace(fresh)
    counted, rebuilt = read_from(survivors) - before, report["rebuilt_bytes"]
    print(f"{code}: counted {counted / rebuilt:.3f},",
          f"reported {report['disk_read_bytes'] / rebuilt:.3f}, {report['methods']}")

    assert mebibytes * MIB * len(lost) / int(code.split(":")[1].split("+")[0]) <= rebuilt
    assert rebuilt <= sum(node.bytes_written() for node in fresh.values())
    assert counted / rebuilt <= most
    assert report["disk_read_bytes"] == pytest.approx(counted, rel=0.03)
    assert report["decode_read_bytes"] == pytest.approx(decode * rebuilt, rel=0.03)
    if domains:
        assert report["methods"]["cooperative"] == report["stripes"]


@pytest.mark.parametrize("code, count, most", [("clay:4+2", 6, 24), ("clay:10+4", 14, 40),
                                               ("less:10+4", 14, 40), ("rdp:4+2", 6, 12)])
def test_a_small_degraded_read_takes_a_few_dozen_blocks_at_most(rig, code, count, most):
    """That includes the checksum table of each column, the first time that it is read."""
    pool = rig.create(count, code, "loop", 256 * MIB).mount()
    contents = write_random(pool.path / "file", 24 * MIB, seed=1)
    survivors = pool.nodes[:1] + pool.nodes[2:]

    def costliest_read():
        pool.remount("ro", survivors)
        costs = []
        with opened(pool.path / "file", os.O_RDONLY) as file:
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
            for at in random.Random(1).sample(range(0, len(contents), BLOCK), 400):
                before = read_from(survivors)
                assert os.pread(file, BLOCK, at) == contents[at:at + BLOCK]
                costs.append((read_from(survivors) - before) // BLOCK)
        return max(costs)

    # The same reads cost the same each time. But other tests' scans of all devices add to the
    # counters, and so does reading around a disk that a busy machine has made slow.
    for _ in range(5):
        if (cost := costliest_read()) <= most:
            break
    print(f"{code}: at most {cost} blocks")
    assert 4 <= cost <= most


def test_a_helper_that_fails_in_a_repair_leads_to_a_new_plan(rig):
    pool = rig.create(6, "clay:4+2", "loop", 64 * MIB).mount()
    write_large(pool.path / "file", 24)
    expected = snapshot(pool.path)
    pool.remount("repair_rate=4M", pool.nodes[1:])
    pool.nodes[0] = rig.loop(64 * MIB)

    def methods():
        return pool.status()["repair"]["overall"]["methods"]

    pool.command("replace", "--node", 0, "--with", pool.nodes[0])
    wait_until(lambda: methods()["array"], "the repair is under way")
    pool.nodes[3].unplug()
    wait_until(lambda: pool.node_states()[0] == "online", "the repair is done")
    assert methods()["decode"] > 0
    assert pool.status()["repair"]["overall"]["failed_stripes"] == 0

    pool.remount("ro", [pool.nodes[i] for i in (0, 1, 2, 4)])
    assert snapshot(pool.path) == expected
