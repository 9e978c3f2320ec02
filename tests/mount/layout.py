"""The blocks of a directory node, told apart by their place and by what they hold."""

import struct

BLOCK = 4096


class Slots:
    def __init__(self, node):
        self.file = node / "mendfs.slots"
        self.bytes = self.file.read_bytes()
        [self.column_bytes] = struct.unpack_from("<I", (node / "mendfs.label0").read_bytes(), 20)
        self.slot_bytes = self.column_bytes + -(-self.column_bytes // BLOCK * 8 // BLOCK) * BLOCK

    def block(self, offset):
        return self.bytes[offset:offset + BLOCK]

    def used_blocks(self):
        return [at for at in range(0, len(self.bytes), BLOCK) if any(self.block(at))]

    def columns(self):
        """The offsets of the slots that hold a column, which alone have a checksum table."""
        starts = range(0, len(self.bytes), self.slot_bytes)
        return [at for at in starts if any(self.block(at + self.column_bytes))]

    def contents(self, slot):
        """A column and its table."""
        return self.bytes[slot:slot + self.slot_bytes]


def blocks_of(contents):
    return {contents[at:at + BLOCK] for at in range(0, len(contents), BLOCK)}


def flip_bit(path, offset, bit=0):
    with open(path, "r+b") as file:
        file.seek(offset)
        byte = file.read(1)[0]
        file.seek(offset)
        file.write(bytes([byte ^ 1 << bit]))
