"""What the section "Encryption" of docs/format.md adds to reader.py."""

import contextlib
import hmac
import struct

from argon2.low_level import Type, hash_secret_raw
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESOCB3
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from reader import BLOCK, Fields, Node, Reader

RING_OFFSET, SIGNED_BYTES, SLOT_BYTES = 256, 776, 96
SALT, TAG = 16, 16


def subkey(master, salt, purpose):
    return HKDF(SHA256(), 32, salt, f"mendfs {purpose}".encode()).derive(master)


def decrypt(key, nonce, text_and_tag, associated=None):
    """None unless it is authentic."""
    with contextlib.suppress(InvalidTag):
        return AESOCB3(key).decrypt(nonce.ljust(12, b"\0"), text_and_tag, associated)
    return None


def rings_of(node):
    return [node.read(end, BLOCK)[RING_OFFSET:][:SIGNED_BYTES + 32] for end in node.ends]


def slots_of(ring):
    """By number, without the vacant ones."""
    slots = (ring[at:at + SLOT_BYTES] for at in range(8, SIGNED_BYTES, SLOT_BYTES))
    return {number: slot for number, slot in enumerate(slots) if any(slot)}


def stretch(key, slot):
    passes, memory, lanes, salt = struct.unpack_from("<III4x32s", slot)
    return hash_secret_raw(key, salt, passes, memory, lanes, 32, Type.ID, 0x13)


def unlock(nodes, key):
    """The master key. `key` has no byte order mark, and no line end."""
    pool = nodes[0].pool
    ring = max((ring for node in nodes for ring in rings_of(node)),
               key=lambda ring: Fields(ring).number(8))
    masters = (decrypt(stretch(key, slot), b"", slot[48:], pool)
               for slot in slots_of(ring).values())
    master = next(filter(None, masters))
    assert ring[SIGNED_BYTES:] == hmac.digest(subkey(master, pool, "keyring"),
                                              ring[:SIGNED_BYTES], "sha256")
    return master


class EncryptedReader(Reader):
    page_room = BLOCK - SALT - TAG

    def __init__(self, paths, key):
        self.master = unlock([Node(path) for path in paths], key)
        super().__init__(paths)

    def key(self, salt, purpose):
        return subkey(self.master, salt, purpose)

    def root_body(self, root):
        clear_bytes, salt, tag = struct.unpack("<I16s16s", root[-36:])
        clear, hidden = root[32:32 + clear_bytes], root[32 + clear_bytes:-36]
        rest = Fields(decrypt(self.key(salt, "root"), root[16:28], hidden + tag, clear))

        # The members go back to their place, after the entries of the branches.
        rest.bytes(14), rest.counters(), rest.top()
        members = 17 + 16 * clear[16]
        return clear[:members] + rest.data[:rest.at] + clear[members:] + rest.data[rest.at:]

    def open_unit(self, unit, block):
        number = struct.pack("<I", unit)
        within_branch = unit % (1 + 512 * 513)
        if within_branch == 0 or (within_branch - 1) % 513 == 0:
            return Fields(hmac.digest(self.key(number, "tree"), block, "sha256")).number(8), block

        text, salt, tag = block[:self.page_room], block[self.page_room:-TAG], block[-TAG:]
        page = decrypt(self.key(salt, "page"), number, text + tag)
        return Fields(tag).number(8), page and page.ljust(BLOCK, b"\0")

    def open_journal_block(self, journal_id, number, block):
        key = self.key(struct.pack("<Q", journal_id), "journal")
        return decrypt(key, struct.pack("<I", number) + block[:8], block[8:])

    def open_stripe(self, stripe, salt, symbols):
        """As far as there are capsules."""
        key, pieces = self.key(struct.pack("<Qq", stripe, salt), "stripe"), []
        for number in range(len(symbols) // BLOCK):
            piece = decrypt(key, struct.pack("<I", number), symbols[number * BLOCK:][:BLOCK])
            if not piece:
                break
            pieces.append(piece)
        return b"".join(pieces)
