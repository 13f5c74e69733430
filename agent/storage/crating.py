"""Putting a source's small items in a crate, and taking them out again, in its store.

New payload files are durable before the index changes, and the old ones go after that. Whichever a
crash leaves behind is found to be a double at the next start.
"""

import contextlib
import dataclasses
import hashlib
import itertools
import secrets
from collections.abc import Iterable, Sequence

from agent.base import schema
from agent.base.errors import failing_as
from agent.host import disk
from agent.protocol.documents import Manifest
from agent.protocol.pieces import USUAL_PIECE_BYTES, Layout, PieceSet, choose_piece_bytes
from agent.routing.terms import Terms
from agent.security import signatures
from agent.security.certificates import NotAuthenticError
from agent.security.cipher import TAG_BYTES, PieceCipher, new_key
from agent.security.envelope import Contents
from agent.security.identity import Identity
from agent.storage import crate_format, label
from agent.storage.catalog import Crated
from agent.storage.item import Item
from agent.storage.payload import UNFINISHED, PayloadFile
from agent.storage.store import Store

Sealed = tuple[Item, bytes]  # with its pieces, end to end


def fill(identity: Identity, files: Sequence[Sealed], fast_links: bool) -> Sealed:
    """A crate of these, which have the same terms. It is not yet in the store."""
    first = min((item for item, _ in files), key=lambda item: item.deadline)
    entries, listed, end = [], [], 0
    for item, sealed in files:
        manifest, later_s = item.manifest, item.deadline - first.deadline
        entry = crate_format.Entry(manifest.nonce, later_s, item.layout, manifest.envelope, sealed)
        entries.append(crate_format.encode(entry))
        start, end = end, end + len(entries[-1])
        facts = item.id, item.name, item.size_bytes, item.sha256, item.modified_ns
        listed.append(Crated(*facts, later_s, item.origin, item.attempt, start, end))

    nonce, content = secrets.token_bytes(16), memoryview(b"".join(entries))
    crate_id, name = signatures.item_id(identity.member, nonce), f"{len(files)} small files"
    contents = Contents(new_key(), name, end, hashlib.sha256(content).digest())
    piece_bytes = USUAL_PIECE_BYTES if fast_links else choose_piece_bytes(end)
    cipher, step = PieceCipher(crate_id, contents.key), piece_bytes - TAG_BYTES
    sealed = b"".join(
        cipher.seal(at // step, content[at : at + step]) for at in range(0, end, step)
    )
    layout, envelope = (
        Layout(len(sealed), piece_bytes),
        contents.sealed(crate_id, identity.sealing_key),
    )
    manifest = Manifest.of(nonce, 1, layout, envelope, first.terms, False, crated=len(files))
    made = Item(
        crate_id,
        identity.name,
        first.deadline,
        signatures.sign(identity, manifest),
        held=layout.everything,
        at_source=True,
        name=name,
        sha256=contents.sha256,
        labelled=True,
        crate_key=contents.key,
        listed=tuple(listed),
    )
    return made, sealed


def take_out(store: Store, identity: Identity, source: Item, most: int | None = None) -> list[Item]:
    """The crate's files that can be read, or the first of those, become items of their own."""
    found = singles(store, identity, source, store.crated.within(source.id), source.terms)[:most]
    store_all(store, identity, found)
    return [item for item, _ in found]


def singles(
    store: Store, identity: Identity, source: Item, files: Iterable[Crated], terms: Terms
) -> list[Sealed]:
    """Those of the crate's files that can be read, as items. They are not yet in the store."""
    content, sound = _read(store, source)
    step, found = source.layout.piece_bytes - TAG_BYTES, []
    for file in files:
        if PieceSet.of(range(file.start // step, (file.end - 1) // step + 1)) <= sound:
            with contextlib.suppress(schema.FormatError):
                (entry,) = crate_format.decode(content[file.start : file.end])
                found.append((_single(identity, source, file, entry, terms), entry.sealed))
    return found


def store_all(store: Store, identity: Identity, new: Sequence[Sealed]) -> None:
    """They take the place of the forms that their files had, and a crate that is left empty goes.

    If it raises, nothing has changed.
    """

    def write(each: Sealed) -> None:
        item, sealed = each
        path, size = store.payload_path(item.id).with_suffix(UNFINISHED), item.layout.piece_bytes
        with PayloadFile(path, size, create=True) as file:
            for number in range(item.layout.pieces):
                data = sealed[number * size : (number + 1) * size]
                file.write(number, signatures.sign_piece(identity, item.id, number, data), data)
            file.write_label(item.layout, item.held, label.of(item))
            file.sync()

    if not new:
        return
    store.commit()  # or the deletion of an earlier form's file could hit the new one
    paths = [store.payload_path(item.id) for item, _ in new]
    with failing_as(f"the daemon cannot store {new[0][0].name}"), contextlib.ExitStack() as undo:
        for path, ending in itertools.product(paths, ("", UNFINISHED)):
            undo.callback(path.with_suffix(ending).unlink, missing_ok=True)
        store.overlapped(write, list(new))
        for path in paths:
            path.with_suffix(UNFINISHED).replace(path)
        disk.sync_path(paths[0].parent)
        undo.pop_all()
    for item, _ in new:
        for each in (item.id, *(file.id for file in item.listed)):
            if earlier := store.find(each):
                store.remove(earlier)
        store.add(item)


def _read(store: Store, source: Item) -> tuple[memoryview, PieceSet]:
    """The content, and the pieces of it that are sound."""
    layout, cipher = source.layout, PieceCipher(source.id, source.crate_key)
    parts, sound = [bytes(layout.piece_bytes - TAG_BYTES)] * layout.pieces, []
    with contextlib.suppress(OSError), store.open_payload(source) as file:
        for number in range(layout.pieces):
            with contextlib.suppress(OSError, NotAuthenticError):
                parts[number] = cipher.open(number, file.read(layout, number)[1])
                sound.append(number)
    return memoryview(b"".join(parts)), PieceSet.of(sound)


def _single(
    identity: Identity, source: Item, file: Crated, entry: crate_format.Entry, terms: Terms
) -> Item:
    content = entry.layout, entry.envelope
    manifest = Manifest.of(entry.nonce, file.attempts + 1, *content, terms, False)
    plain = Item(
        source.id,
        source.source,
        source.deadline,
        signatures.sign(identity, manifest),
        held=entry.layout.everything,
        at_source=True,
        labelled=True,
        apart=source.apart,
    )
    return dataclasses.replace(plain.as_file(file), crate=b"")
