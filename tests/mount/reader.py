"""Reads a pool as docs/format.md describes it, without any of mendfs. It needs every node."""

import collections
import ctypes
import os
import re
import sqlite3
import stat
import struct

import zstandard

BLOCK, MIB = 4096, 2**20
PLACES = (8192, 528384)
LEDGER_FEATURE, ENCRYPTED_FEATURE = 1, 2
CLEAN_FLAG, LEDGER_FLAG = 1, 2
READ_FEATURES, FRAMES_FEATURE = 14, 2

xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits_withSeed
xxh3.argtypes = ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64
xxh3.restype = ctypes.c_uint64


def checksum(data, seed):
    return xxh3(bytes(data), len(data), seed % 2**64)


def derive(seed, a, b):
    return checksum(struct.pack("<QQ", a, b), seed)


def whole_blocks(length):
    return -(-length // BLOCK) * BLOCK


def seal(data, seed):
    data = data.ljust(whole_blocks(len(data)), b"\0")
    return data[:8] + struct.pack("<Q", checksum(data[16:], seed)) + data[16:]


class Fields:
    def __init__(self, data, at=0):
        self.data, self.at = data, at

    def bytes(self, length):
        self.at += length
        assert self.at <= len(self.data)
        return self.data[self.at - length:self.at]

    def number(self, width):
        return int.from_bytes(self.bytes(width), "little")

    def counters(self):
        mask = self.number(8)
        return {i: self.number(8) for i in range(64) if mask >> i & 1}

    def member(self):
        if not self.number(1):
            return None
        uuid = self.bytes(3 + 16 + 6 * 8)[3:19]
        for _ in ("domain", "path"):
            self.bytes(self.number(2))
        return uuid

    def mirror(self):
        return [struct.unpack("<BxI", self.bytes(6)) for _ in range(self.number(1))]

    def mirrors(self):
        return [self.mirror() for _ in range(self.number(4))]

    def top(self):
        """The number of pages under a tree, and the entries of its branches."""
        count = self.number(4)
        return count, [self.number(8) for _ in range(-(-count // 2**18))]


class Node:
    def __init__(self, path):
        self.path, self.size = path, 2 * MIB
        header = self.read(0, BLOCK)
        assert header.startswith(b"MENDFS\r\n") and header == seal(header, 0)
        version, self.column_bytes, self.features, self.size, self.pool, self.uuid = (
            struct.unpack_from("<IIQQ16s16s", header, 16)
        )
        assert version == 1 and self.features & ~(LEDGER_FEATURE | ENCRYPTED_FEATURE) == 0
        self.seed = checksum(self.pool, 0)
        self.ends = 0, self.size - MIB

    def locate(self, offset):
        if not self.path.is_dir():
            return self.path, offset
        if MIB <= offset < self.size - MIB:
            return self.path / "mendfs.slots", offset - MIB
        if offset < MIB:
            return self.path / "mendfs.label0", offset
        return self.path / "mendfs.label1", offset - (self.size - MIB)

    def read(self, offset, length):
        path, offset = self.locate(offset)
        with open(path, "rb") as file:
            return os.pread(file.fileno(), length, offset).ljust(length, b"\0")

    def read_slot(self, slot, offset, length):
        slot_bytes = self.column_bytes + whole_blocks(self.column_bytes // BLOCK * 8)
        return self.read(MIB + slot * slot_bytes + offset, length)

    def roots(self):
        """Yields the offset and the bytes, without padding, of each valid one."""
        for offset in (end + place for end in self.ends for place in PLACES):
            magic, length = struct.unpack("<8s20xI", self.read(offset, 32))
            root = self.read(offset, whole_blocks(32 + length)) if magic == b"MENDROOT" else b""
            if root and root == seal(root, self.seed):
                yield offset, root[:32 + length]


def data_symbols(code, alpha):
    """None if they are simply the first ones, as they also are in the fixtures' `rack` code."""
    if code.startswith("mbcr:"):
        k, d, t = (int(re.search(rf"{key}=(\d+)", code)[1]) for key in "kdt")
        rows = [[*range(d + t - c), *range(d + t, alpha - c)] for c in range(k)]
        return [c * alpha + row for c in range(k) for row in rows[c]]
    if code.startswith("xcode:"):
        return [c * alpha + row for c in range(alpha) for row in range(alpha - 2)]
    return None


class Reader:
    """reader_encrypted.py replaces `page_room`, `root_body` and the methods that open."""

    page_room = BLOCK

    def __init__(self, paths):
        nodes = [Node(path) for path in paths]
        self.seed, self.blocks = nodes[0].seed, nodes[0].column_bytes // BLOCK
        roots = [root for node in nodes for _, root in node.roots()]
        newest = max(roots, key=lambda root: struct.unpack_from("<QI", root, 16))
        body = Fields(self.root_body(newest), 16)

        body.bytes(16 * body.number(1))
        flags, _, journal_id, journal_end = struct.unpack("<BBQI", body.bytes(14))
        self.clean, self.has_ledger = flags & CLEAN_FLAG, flags & LEDGER_FLAG
        self.counters = body.counters()
        count, branches = body.top()
        by_uuid = {node.uuid: node for node in nodes}
        self.nodes = [by_uuid.get(body.member()) for _ in range(body.number(1))]
        journal, self.page_mirrors = body.mirrors(), body.mirrors()
        if self.has_ledger:
            self.page_mirrors = self.ledger(self.page_mirrors, body)
        assert body.at == len(body.data)

        pages = (self.page(self.page_mirrors, branches, page) for page in range(count))
        self.pages = [bytearray(page) for page in pages]
        self.tails, self.records = {}, 0
        for record in () if self.clean else self.journal(journal, journal_id, journal_end):
            self.apply(Fields(record))
        self.catalog = sqlite3.connect(":memory:")
        self.catalog.deserialize(b"".join(self.pages))

    def root_body(self, root):
        return root[32:]

    def open_unit(self, unit, block):
        """What its entry is made from, and its contents."""
        return checksum(block, derive(self.seed, 2**64 - 1, unit)), block

    def open_journal_block(self, journal_id, number, block):
        """From its two u32 on. None if it is not valid."""
        seed = derive(self.seed, journal_id, number)
        return block[8:] if Fields(block).number(8) == checksum(block[8:], seed) else None

    def open_stripe(self, stripe, salt, symbols):
        return symbols

    def copies(self, mirror, block):
        return (self.nodes[node].read_slot(slot, block * BLOCK, BLOCK) for node, slot in mirror)

    def unit(self, mirrors, unit, entry):
        if not entry:
            return bytes(BLOCK)
        half = self.blocks // 2
        copies = self.copies(mirrors[unit // half], entry % 2 * half + unit % half)
        opened = (self.open_unit(unit, copy) for copy in copies)
        return next(block for mark, block in opened if block and mark & ~3 | 2 == entry & ~1)

    def page(self, mirrors, branches, page):
        unit = page // 2**18 * (1 + 512 * 513)
        block = self.unit(mirrors, unit, branches[page // 2**18])
        for child, units in ((page // 512 % 512, 513), (page % 512, 1)):
            unit += 1 + child * units
            block = self.unit(mirrors, unit, Fields(block, 8 * child).number(8))
        return block

    def ledger(self, own_mirrors, body):
        length, mirrors = 1 + 6 * body.number(1), body.number(4)
        count, branches = body.top()
        blocks = [self.page(own_mirrors, branches, block) for block in range(count)]
        places = (divmod(i, self.page_room // length) for i in range(mirrors))
        return [Fields(blocks[block], entry * length).mirror() for block, entry in places]

    def journal(self, mirrors, journal_id, end):
        first, record = 0, b""
        for number in range(min(end, len(mirrors) * self.blocks)):
            copies = self.copies(mirrors[number // self.blocks], number % self.blocks)
            block = next(filter(None, (self.open_journal_block(journal_id, number, copy)
                                       for copy in copies)), None)
            if not block:
                return
            start, length = struct.unpack_from("<II", block)
            assert start == first
            record += block[8:]
            if len(record) >= length:
                yield record[:length]
                first, record = number + 1, b""

    def apply(self, record):
        self.counters = record.counters()
        count = record.number(4)
        self.pages = self.pages[:count] + [bytearray(BLOCK) for _ in range(len(self.pages), count)]
        while mask := record.number(8):
            page = self.pages[record.number(4)]
            for line in (line for line in range(64) if mask >> line & 1):
                page[64 * line:64 * line + 64] = record.bytes(64)
        for _ in range(record.number(4)):
            stripe, position, length = struct.unpack("<QII", record.bytes(16))
            assert position == len(self.tails.setdefault(stripe, b""))
            self.tails[stripe] += record.bytes(length)
        assert record.at == len(record.data)
        self.records += 1

    def rows(self, query, *arguments):
        return self.catalog.execute(query, arguments).fetchall()

    def column(self, stripe, salt, length, position, node, slot, hashed):
        seed = derive(self.seed ^ salt % 2**64, stripe, position)
        column = self.nodes[node].read_slot(slot, 0, length)
        table = self.nodes[node].read_slot(slot, length, whole_blocks(length // BLOCK * 8))
        assert checksum(table, seed - 1) == hashed % 2**64
        for i, expected in enumerate(struct.unpack_from(f"<{length // BLOCK}Q", table)):
            assert checksum(column[i * BLOCK:(i + 1) * BLOCK], seed + i) == expected
        return column

    def stripe(self, stripe, alphas):
        [(code, size, salt)] = self.rows(
            "SELECT name, symbol_bytes, salt FROM stripe JOIN code ON code.id = code"
            " WHERE stripe.id = ?", stripe
        )
        if not size:
            return self.tails[stripe]
        code = code.decode()
        places = self.rows("SELECT position, node, slot, hash FROM col WHERE stripe = ?", stripe)
        length = size * alphas[code]
        symbols = b"".join(self.column(stripe, salt, length, *place) for place in sorted(places))
        order = data_symbols(code, alphas[code]) or range(len(symbols) // size)
        data = b"".join(symbols[symbol * size:(symbol + 1) * size] for symbol in order)
        return self.open_stripe(stripe, salt, data)

    def plain(self, stripe, alphas):
        """The bytes that extents refer to."""
        stored, plain = self.stripe(stripe, alphas), bytearray()
        frames = self.counters.get(READ_FEATURES, 0) & FRAMES_FEATURE and self.rows(
            "SELECT position, length, start, size FROM frame WHERE stripe = ? ORDER BY 1", stripe)
        if not frames:
            return stored
        for position, length, start, size in frames:
            frame = stored[start:start + size]
            if size < length:
                decoder = zstandard.ZstdDecompressor().decompressobj()
                frame = decoder.decompress(frame)
                assert decoder.eof and not any(decoder.unused_data)
            assert len(frame) == length and position >= len(plain)
            plain += bytes(position - len(plain)) + frame
        return plain

    def check_charges(self):
        """Checks what a writer must keep up about frames."""
        for stripe, padding, *sums in self.rows(
                "SELECT stripe, padding, charge, estimate FROM framed"):
            frames = self.rows("SELECT size, live, basis FROM frame WHERE stripe = ?", stripe)
            assert sums == [padding + sum(min(size, live) for size, live, _ in frames),
                            padding + sum(min(size, live, -(-size * live // basis))
                                          for size, live, basis in frames)]
        assert self.rows("SELECT live, charge, estimate FROM frame_total") == self.rows(
            "SELECT (SELECT sum(live) FROM frame), sum(charge), sum(estimate) FROM framed")

    def blocks_of_sums(self, stripe, alphas):
        """Checks a stripe's sums, in a code whose data symbols come first, and counts them."""
        [(code, length, size, salt)] = self.rows(
            "SELECT name, length, symbol_bytes, salt FROM stripe JOIN code ON code.id = code"
            " WHERE stripe.id = ?", stripe
        )
        data, per_column = self.stripe(stripe, alphas), size * alphas[code.decode()] // BLOCK
        blocks = [data[at:at + BLOCK] for at in range(0, len(data), BLOCK)]
        count, seed = whole_blocks(length) // BLOCK, self.seed ^ salt % 2**64
        sums = blocks[count:][:-(-count // 511)]
        for i, block in enumerate(sums):
            assert Fields(block).number(8) == checksum(block[8:], derive(seed, stripe, 64) + i)
        for i, block in enumerate(blocks[:count]):
            entry = Fields(sums[i // 511], 8 + 8 * (i % 511)).number(8)
            assert entry == checksum(block, derive(seed, stripe, i // per_column) + i % per_column)
        return len(sums)

    def seen(self, snapshot, table, key, columns, where, *arguments):
        """A table's rows as a snapshot has them, or with None as they are."""
        live = self.rows(f"SELECT {key}, {columns} FROM {table} WHERE {where}", *arguments)
        if snapshot is None:
            return [row[1:] for row in live]
        old = self.rows(f"SELECT {key}, {columns} FROM {table}_history WHERE {where}"
                        f" AND born <= {snapshot} AND {snapshot} < died", *arguments)
        [(last,)] = self.rows(f"SELECT last_{'inode' if key == 'id' else key} FROM snapshot"
                              " WHERE number = ?", snapshot)
        rows = {row[0]: row[1:] for row in [*live, *old] if row[0] <= last}
        return list(rows.values())

    def extents(self, snapshot, inode):
        query = "SELECT start, stripe, position, length FROM extent{} WHERE inode = ?1"
        if snapshot is None:
            return self.rows(query.format(""), inode)
        return self.rows(f"{query.format('')} AND born <= ?2 UNION ALL"
                         f" {query.format('_history')} AND born <= ?2 AND ?2 < died",
                         inode, snapshot)

    def files(self, alphas, snapshot=None, parent=1, prefix=""):
        """Yields the path and contents of each regular file. `alphas` has each code's α."""
        for name, inode in self.seen(snapshot, "entry", "cookie", "name, inode", "parent = ?",
                                     parent):
            [(mode, size)] = self.seen(snapshot, "inode", "id", "mode, size", "id = ?", inode)
            path = prefix + os.fsdecode(name)
            if stat.S_ISDIR(mode):
                yield from self.files(alphas, snapshot, inode, path + "/")
            elif stat.S_ISREG(mode):
                contents = bytearray(size)
                for start, stripe, position, length in self.extents(snapshot, inode):
                    contents[start:start + length] = self.plain(stripe, alphas)[position:][:length]
                yield path, contents[:size]

    def bytes_of(self, query, stripe):
        """Counts, for each byte of a stripe, the rows that give a range with it in."""
        counts = collections.Counter()
        for position, length, times in self.rows(f"{query} WHERE stripe = ?", stripe):
            counts.update(dict.fromkeys(range(position, position + length), times))
        return counts

    def shared_bytes(self):
        """Checks what a writer must keep up, a byte at a time. Counts those with several owners."""
        shared = only_old = 0
        for stripe, live in self.rows("SELECT id, live FROM stripe"):
            current, old, counted_current, counted_old = (
                self.bytes_of(f"SELECT position, length, {rest}", stripe) for rest in
                ("1 FROM extent", "1 FROM extent_history", "current FROM share", "old FROM share"))
            several = {byte for byte, owners in (current + old).items() if owners > 1}
            assert live == len(current + old) and several <= counted_current.keys()
            assert all((counted_current[byte], counted_old[byte]) == (current[byte], old[byte])
                       for byte in counted_current)
            shared += len(several)
            only_old += len(old.keys() - current.keys())
        assert self.counters[13] == only_old
        return shared
