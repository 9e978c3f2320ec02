"""Every family as a real storage code, and how `create` chooses and places one."""

import re
import resource
import shutil

import pytest
from layout import Slots
from rig import GIB, KIB, MIB, fill, mendfs, snapshot, write_random

RACK = "rack:n=8,k=4,racks=4,d=2,f=2,e=2"

# The code, its domains (a letter for each node), the nodes to lose, and the family's own method.
FAMILIES = [
    ("rs:4+2", "abcdef", [1], "decode"),
    ("rs:4+3", "abcdefg", [1, 5], "cooperative"),
    ("rdp:4+2", "abcdef", [2], "array"),
    ("evenodd:5+2", "abcdefg", [0], "array"),
    ("evenodd:5+4", "abcdefghi", [3], "array"),
    ("star:5+3", "abcdefgh", [4], "array"),
    ("xcode:3+2", "abcde", [4], "array"),
    ("clay:4+2", "abcdef", [5], "array"),
    ("clay:6+3", "aaabbbccc", [3, 5], "cooperative"),
    ("less:6+3", "abcdefghi", [7], "array"),
    ("miser:3+3", "abcdef", [0, 1], "cooperative"),
    ("hadamard:3+2", "abcde", [2], "cooperative"),
    ("mbcr:n=6,k=3,d=4,t=2", "abcdef", [0, 3], "cooperative"),
    ("twin:k=3,n0=4,n1=5", "abcdefghi", [6], "twin"),
    ("twin:k=2,n0=4,n1=4,base=rdp", "abcdefgh", [1], "twin"),
    (RACK, "aabbccdd", [0, 2], "cooperative"),
]


def columns_of(node):
    slots = Slots(node)
    return sorted(slots.contents(slot) for slot in slots.columns())


@pytest.mark.parametrize("code, domains, lost, method", FAMILIES, ids=[f[0] for f in FAMILIES])
def test_a_family_is_read_degraded_and_rebuilt_by_its_own_method(rig, code, domains, lost, method):
    pool = rig.create(len(domains), code, size=64 * MIB, domains=domains).mount("noatime")
    fill(pool.path, seed=1, large=9 * MIB, small_files=10)
    expected = snapshot(pool.path)
    tolerates = pool.status()["tolerates"]
    pool.unmount()
    columns = {node: columns_of(pool.nodes[node]) for node in lost}
    for node in lost:
        shutil.rmtree(pool.nodes[node])

    assert snapshot(pool.mount("noatime").path) == expected
    report = pool.replace({node: pool.nodes[node] for node in lost}, "--method", method)
    assert report["methods"][method] > report["stripes"] / 2
    assert pool.status()["state"] == "healthy"
    pool.unmount()
    assert all(columns[node] and columns_of(pool.nodes[node]) == columns[node] for node in lost)

    others = [node for node in range(len(domains)) if node not in lost][:tolerates]
    kept = [path for node, path in enumerate(pool.nodes) if node not in others]
    assert snapshot(pool.mount("ro", kept).path) == expected


@pytest.mark.parametrize("code, domains, lost", [f[:3] for f in FAMILIES[10:]],
                         ids=[f[0] for f in FAMILIES[10:]])
def test_by_default_a_code_that_saves_only_link_reads_no_more_than_a_decode(rig, code, domains,
                                                                            lost):
    pool = rig.create(len(domains), code, size=64 * MIB, domains=domains).mount()
    write_random(pool.path / "file", 9 * MIB, seed=1)
    pool.unmount()
    for node in lost:
        shutil.rmtree(pool.nodes[node])
    report = pool.replace({node: pool.nodes[node] for node in lost})
    assert 0 < report["disk_read_bytes"] <= report["decode_read_bytes"]


def test_the_rack_code_sends_less_across_racks_when_asked(rig):
    reports = []
    for plan in ["--method", "decode"], ["--minimise", "cross-rack"]:
        pool = rig.create(8, RACK, size=64 * MIB, domains="abcdabcd").mount()
        write_random(pool.path / "file", 8 * MIB, seed=1)
        pool.remount(nodes=pool.nodes[2:])
        reports.append(pool.replace(dict(enumerate(rig.nodes(2))), *plan))
    decode, own = reports
    assert own["methods"]["cooperative"] == own["stripes"]
    assert own["cross_rack_bytes"] <= 0.6 * decode["cross_rack_bytes"]


@pytest.mark.parametrize("code, domains", [("4+2", "abcabc"), ("clay:6+3", "abcabcabc"),
                                           ("rs:2+2", "aaaaabbc")])
def test_any_one_domain_may_be_lost(rig, code, domains):
    pool = rig.create(len(domains), code, size=64 * MIB, domains=domains)
    assert re.search(r"survives the\sloss of any 1", pool.created.stdout)
    fill(pool.mount().path, seed=1, small_files=10)
    expected = snapshot(pool.path)
    assert [node["domain"] for node in pool.status()["nodes"]] == list(domains)
    for lost in sorted(set(domains)):
        pool.remount("ro", [node for node, domain in zip(pool.nodes, domains) if domain != lost])
        assert snapshot(pool.path) == expected


def test_create_warns_of_a_domain_that_the_code_cannot_do_without(rig):
    assert re.search(r"NOT\ssurvive", rig.create(6, "4+2", domains="aaabbb").created.stdout)


@pytest.mark.parametrize("nodes, code", [
    (2, "rs:1+1"), (3, "rs:2+1"), (4, "clay:2+2"), (6, "clay:4+2"), (9, "clay:6+3"),
    (14, "clay:10+4"), (20, "clay:12+4"),
])
def test_auto_chooses_says_why_and_costs_under_three_percent(rig, nodes, code):
    pool = rig.create(nodes, kind="image", size=10 * GIB)
    status = pool.status()
    assert status["code"] == code
    assert re.search(f"Code {re.escape(code)}: .*\n.+", pool.created.stdout)

    data, parity = map(int, code.split(":")[1].split("+"))
    ideal = nodes * 10 * GIB * data / (data + parity)
    assert 1 < ideal / status["size_bytes"] < 1.03


def test_stored_data_takes_under_three_percent_more_than_its_code_needs(rig):
    pool = rig.create(kind="image", size=10 * GIB)
    empty = pool.status()["raw_used_bytes"]
    piece = bytes(range(256)) * (4 * KIB - 8)  # 128 of them fill eight stripes, beside the sums
    with open(pool.mount().path / "file", "wb") as file:
        for _ in range(128):
            file.write(piece)
    pool.unmount()
    assert 1 <= (pool.status()["raw_used_bytes"] - empty) / (128 * len(piece) * 6 / 4) < 1.03


def processor_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


@pytest.mark.parametrize("code, nodes, rule", [
    ("clay:30+10", 40, "4096"), ("hadamard:20+4", 24, "4096"), ("less:30+8", 38, "25"),
    ("xcode:4+2", 6, "prime"), ("miser:4+2", 6, "as many parity"),
    ("evenodd:6+4", 10, "not recoverable"), ("mbcr:n=60,k=30,d=40,t=10", 60, "600"),
    ("rs:100+20", 6, "64"),
])
def test_an_impossible_shape_is_refused_with_its_rule_and_one_that_works(rig, code, nodes, rule):
    paths = [rig.path("new") for _ in range(nodes)]
    before = processor_seconds()
    message = mendfs("create", "--code", code, *paths, status=2).stderr
    assert processor_seconds() - before < 1
    assert rule in message.replace(code, "")
    assert not any(path.exists() for path in paths)

    offer = re.findall(code.split(":")[0] + r":[\w=,+]*\w", message)[-1]
    mendfs("explain", offer, "--lost", 0)
