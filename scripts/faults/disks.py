"""Reads nodes' folders and places keys as docs/reference/formats.md says, with no help from epochring."""

import bisect
import json
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

HEAD = struct.Struct("<2sBHHIQIIII")
MARKER = b"\xe7\x52"
MASK = 2**64 - 1
VIRTUAL_NODES, OWNERS = 1024, 3


def sound_records(folder: Path) -> Iterator[tuple[bytes, int]]:
    """The key and version of each record that passes both its checksums."""
    for path in folder.glob("segments/*.seg"):
        data = path.read_bytes()
        at = data.find(MARKER)
        while 0 <= at <= len(data) - HEAD.size:
            _, _, key_size, meta, size, version, _, _, body_crc, crc = HEAD.unpack_from(data, at)
            body = at + HEAD.size + key_size
            key, place = data[at + HEAD.size : body], struct.pack("<QQ", int(path.stem), at)
            is_head = zlib.crc32(place + data[at : at + HEAD.size - 4] + key) == crc
            if is_head and key and zlib.crc32(data[body : body + meta + size]) == body_crc:
                yield key, version
            at = data.find(MARKER, body + meta + size if is_head else at + 1)


def members(folder: Path) -> list[dict[str, Any]]:
    listed: list[dict[str, Any]] = json.loads((folder / "node.state").read_bytes()[5:-4])["ring"][
        "members"
    ]
    return listed


def siphash13(data: bytes) -> int:
    v = [0x736F6D6570736575, 0x646F72616E646F6D, 0x6C7967656E657261, 0x7465646279746573]

    def mix() -> None:
        for a, b, bits, turns in ((0, 1, 13, 32), (2, 3, 16, 0), (0, 3, 21, 0), (2, 1, 17, 32)):
            v[a] = (v[a] + v[b]) & MASK
            v[b] = (v[b] << bits & MASK | v[b] >> 64 - bits) ^ v[a]
            v[a] = v[a] << turns & MASK | v[a] >> 64 - turns

    for (word,) in struct.iter_unpack(
        "<Q", data + bytes([0] * (7 - len(data) % 8) + [len(data) % 256])
    ):
        v[3] ^= word
        mix()
        v[0] ^= word
    v[2] ^= 0xFF
    for _ in range(3):
        mix()
    return v[0] ^ v[1] ^ v[2] ^ v[3]


def rehash(number: int) -> int:
    return siphash13(struct.pack("<Q", number))


class Placement:
    """For members that have no zones."""

    def __init__(self, listed: list[dict[str, Any]]) -> None:
        self.points: list[tuple[int, str]] = []
        for member in listed:
            point = siphash13(member["seat"].encode())
            for _ in range(VIRTUAL_NODES * member["weight"]):
                point = rehash(point)
                self.points.append((point, member["name"]))
        self.points.sort()

    def owners(self, record_key: bytes) -> list[str]:
        point = siphash13(b"\0".join(record_key.split(b"\0")[:2]))
        owners: list[str] = []
        for _ in range(OWNERS):
            at = bisect.bisect_left(self.points, (point, ""))
            while (name := self.points[at % len(self.points)][1]) in owners:
                at += 1
            owners.append(name)
            point = rehash(point)
        return owners
