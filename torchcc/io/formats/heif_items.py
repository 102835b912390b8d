"""Carrying what else a HEIC or AVIF file holds into the one that replaces it.

The encoders write one image with its alpha and tags. Depth and gain maps, mattes and makers' data
are further items of the container (ISO 23008-12), and a motion photo's video is a further box.
"""

from __future__ import annotations

import io
import struct
from collections.abc import Iterator
from typing import NamedTuple

_OWN_BOXES = (b"ftyp", b"meta", b"mdat", b"free", b"skip", b"moov")
_TABLES = (b"pitm", b"iloc", b"iinf", b"iref", b"iprp", b"idat")
_ALPHA = (b"auxid:1\0", b"auxiliary:alpha\0")
_XMP = b"application/rdf+xml"


class Item(NamedTuple):
    """An image, a tile or a block of tags."""

    flags: bytes
    kind: bytes  # its type and name, as the list of items has them
    data: bytes
    properties: list[tuple[bool, bytes]]  # each is a whole box, and essential or not


class Container(NamedTuple):
    brands: bytes
    primary: int
    items: dict[int, Item]
    references: list[tuple[bytes, int, list[int]]]  # of a kind, from one item to others
    notes: list[tuple[bytes, bytes]]  # the other boxes inside "meta"
    tail: bytes  # the other boxes outside it, and whatever follows them


def holds_more(data: bytes) -> bool:
    """Whether a file has anything that writing its image again would lose."""
    try:
        found = _parse(data)
    except (KeyError, IndexError, struct.error):  # a sequence may have no items at all
        return False
    return bool(found.tail or found.items.keys() - _own_items(found))


def graft(new: bytes, old: bytes) -> bytes:
    """The file ``new``, with all of ``old`` that is not its image, alpha, preview or tags."""
    ours, theirs = _parse(new), _parse(old)
    replaced = _own_items(theirs)
    kept = {number: item for number, item in theirs.items.items() if number not in replaced}
    if not kept:
        return new + theirs.tail
    # The new image takes the old one's number, so that what refers to it stays right. The other
    # new items follow the old items and groups, which share one range of numbers.
    groups = [body for code, note in theirs.notes if code == b"grpl" for _, body in _boxes(note)]
    last = max([*theirs.items, *(int.from_bytes(body[4:8], "big") for body in groups)])
    numbers = {number: last + number for number in ours.items} | {ours.primary: theirs.primary}
    references = [(k, numbers[one], [numbers[x] for x in rest]) for k, one, rest in ours.references]
    for kind, one, rest in theirs.references:
        rest = [number for number in rest if number in kept or number == theirs.primary]
        references += [(kind, one, rest)] if one in kept and rest else []
    listed = (theirs.brands[at : at + 4] for at in range(8, len(theirs.brands), 4))
    return _serialize(
        theirs._replace(
            brands=ours.brands + b"".join(name for name in listed if name not in ours.brands),
            items={numbers[number]: item for number, item in ours.items.items()} | kept,
            references=references,
        )
    )


def _own_items(found: Container) -> set[int]:
    """The primary image with its tiles, alpha, previews, EXIF and XMP."""
    own = {found.primary}
    for kind, one, rest in found.references:
        item = found.items[one]
        is_alpha = any(name in box for _, box in item.properties for name in _ALPHA)
        is_tags = item.kind.startswith(b"Exif") or _XMP in item.kind
        if found.primary in rest and (kind == b"thmb" or is_alpha or is_tags):
            own.add(one)
    for _ in range(2):  # a picture may be derived from a grid of tiles
        own |= {x for k, one, rest in found.references if k == b"dimg" and one in own for x in rest}
    return own


def _spans(data: bytes) -> Iterator[tuple[bytes, int, int, int]]:
    """Each whole box's code, start, body's start and end."""
    start = 0
    while start + 8 <= len(data):
        size, code = struct.unpack_from(">I4s", data, start)
        header = 16 if size == 1 else 8
        size = int.from_bytes(data[start + 8 : start + 16], "big") if size == 1 else size
        end = start + size if size else len(data)
        if not start + header <= end <= len(data):
            return
        yield code, start, start + header, end
        start = end


def _boxes(data: bytes) -> list[tuple[bytes, bytes]]:
    return [(code, data[body:end]) for code, _, body, end in _spans(data)]


class _Fields(io.BytesIO):
    """The body of a box that begins with a version and flags."""

    def __init__(self, body: bytes) -> None:
        super().__init__(body)
        self.version, self.flags = self.number(1), self.read(3)

    def number(self, size: int) -> int:
        if len(field := self.read(size)) < size:
            raise IndexError("a box is cut short")
        return int.from_bytes(field, "big")


def _parse(data: bytes) -> Container:
    spans, top = list(_spans(data)), dict(_boxes(data))
    tail = b"".join(data[start:end] for code, start, _, end in spans if code not in _OWN_BOXES)
    inner = _boxes(top[b"meta"][4:])
    meta = dict(inner)
    stored = _locations(_Fields(meta[b"iloc"]), data, meta.get(b"idat", b""))
    properties, items = _properties(meta[b"iprp"]), {}
    for _, body in _boxes(meta[b"iinf"][8 if meta[b"iinf"][0] else 6 :]):
        entry = _Fields(body)
        number, _ = entry.number(4 if entry.version > 2 else 2), entry.number(2)
        content = stored.get(number, b""), properties.get(number, [])
        items[number] = Item(entry.flags, entry.read(), *content)
    references, table = [], meta.get(b"iref", bytes(4))
    code = "I" if table[0] else "H"
    for kind, body in _boxes(table[4:]):
        one, count = struct.unpack_from(f">{code}H", body)
        references.append((kind, one, list(struct.unpack_from(f">{code}H{count}{code}", body)[2:])))
    primary, notes = (
        int.from_bytes(meta[b"pitm"][4:], "big"),
        [b for b in inner if b[0] not in _TABLES],
    )
    return Container(top[b"ftyp"], primary, items, references, notes, tail + data[spans[-1][3] :])


def _locations(table: _Fields, file: bytes, inline: bytes) -> dict[int, bytes]:
    (offset, length), (base, index) = divmod(table.number(1), 16), divmod(table.number(1), 16)
    wide, found = 4 if table.version > 1 else 2, {}
    for _ in range(table.number(wide)):
        number = table.number(wide)
        source = (file, inline)[table.number(2) & 15] if table.version else file
        _, origin, parts = table.number(2), table.number(base), []
        for _ in range(table.number(2)):
            table.number(index if table.version else 0)
            start, size = origin + table.number(offset), table.number(length)
            parts.append(source[start : start + size if size else None])
        found[number] = b"".join(parts)
    return found


def _properties(box: bytes) -> dict[int, list[tuple[bool, bytes]]]:
    inner, found = _boxes(box), {}
    listed = [_box(*one) for one in _boxes(dict(inner)[b"ipco"])]
    for table in (_Fields(body) for code, body in inner if code == b"ipma"):
        size = 2 if table.flags[-1] & 1 else 1
        for _ in range(table.number(4)):
            number = table.number(4 if table.version else 2)
            pairs = [divmod(table.number(size), 1 << 8 * size - 1) for _ in range(table.number(1))]
            found[number] = [(bool(essential), listed[at - 1]) for essential, at in pairs if at]
    return found


def _box(code: bytes, *parts: bytes) -> bytes:
    return struct.pack(">I4s", 8 + sum(map(len, parts)), code) + b"".join(parts)


def _serialize(file: Container) -> bytes:
    items = sorted(file.items.items())
    listed = list(dict.fromkeys(box for _, item in items for _, box in item.properties))
    entries = [
        _box(b"infe", b"\2", item.flags, struct.pack(">HH", number, 0), item.kind)
        for number, item in items
    ]
    uses = [
        struct.pack(">HB", number, len(item.properties))
        + b"".join(struct.pack(">H", e << 15 | listed.index(x) + 1) for e, x in item.properties)
        for number, item in items
        if item.properties
    ]
    references = [
        _box(kind, struct.pack(f">HH{len(rest)}H", one, len(rest), *rest))
        for kind, one, rest in file.references
    ]

    def head(start: int) -> bytes:
        places = []
        for number, item in items:
            places.append(struct.pack(">3H2I", number, 0, 1, start, len(item.data)))
            start += len(item.data)
        return _box(b"ftyp", file.brands) + _box(
            b"meta",
            bytes(4),
            *(_box(*note) for note in file.notes),  # the handler is first
            _box(b"pitm", struct.pack(">IH", 0, file.primary)),
            _box(b"iloc", struct.pack(">IHH", 0, 0x4400, len(items)), *places),
            _box(b"iinf", struct.pack(">IH", 0, len(items)), *entries),
            _box(b"iref", bytes(4), *references),
            _box(
                b"iprp",
                _box(b"ipco", *listed),
                _box(b"ipma", struct.pack(">II", 1, len(uses)), *uses),
            ),
        )

    return head(len(head(0)) + 8) + _box(b"mdat", *(item.data for _, item in items)) + file.tail
