"""Changes all over the catalog, on disks that do 125 writes a second."""

import os
import random

from load import writing
from rig import MIB

FILES = 4000


def relabel(pool, count, seed):
    """Changes a few pages of the catalog for each file. Returns the new values."""
    rng = random.Random(seed)
    values = {pool.path / str(i): rng.randbytes(3000) for i in rng.sample(range(FILES), count)}
    for path, value in values.items():
        os.setxattr(path, "user.label", value)
    return values


def most_writes_between_flushes(log):
    return max(part.count(" Write id=") for part in log.read_text().split(" Flush id="))


def test_checkpoints_stay_short_and_no_disk_is_blamed(rig, serve):
    pool = rig.create(3, "rs:2+1", kind="image", size=512 * MIB).mount()
    for i in range(FILES):
        os.mknod(pool.path / str(i))
    values = relabel(pool, FILES, 1)
    values |= relabel(pool.remount(), FILES // 2, 2)  # so that neighbours have different homes
    pool.unmount()

    images, logs = pool.nodes, [rig.path("log") for _ in pool.nodes]
    slow = "--filter=noparallel", "--filter=log", "--filter=delay", "wdelay=8ms"
    pool.nodes = [serve(*slow, f"logfile={log}", image=image) for image, log in zip(images, logs)]
    with writing(pool.mount("deadline=4s").path) as written:
        values |= relabel(pool, 250, 3)
    pool.unmount()
    assert "out of the pool" not in pool.log.read_text()
    assert max(map(most_writes_between_flushes, logs)) < 3 * 125

    pool.mount("ro", images)
    assert all(os.getxattr(path, "user.label") == value for path, value in values.items())
    assert all(path.read_bytes() == contents for path, contents in written.items())
