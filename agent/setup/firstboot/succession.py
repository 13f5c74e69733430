"""A state folder taking on an identity, where it may hold another's: the card is a clone.

The earlier node moves to `former`, and the new one carries its queue as a relay would, since only
the earlier key could sign for those items. Run again after a power cut, it goes on where it was.
"""

import contextlib
import dataclasses
import hashlib
import os
import shutil
from pathlib import Path

from cryptography.hazmat.primitives.hashes import SHA256

from agent.base.errors import PackmuleError
from agent.config.settings import Config
from agent.engine.clock import Anchor
from agent.host import disk
from agent.host.state_folder import StateFolder
from agent.host.workers import in_turn
from agent.members import enrolment
from agent.protocol.ledger import RoutingRecord
from agent.protocol.pieces import NO_PIECES
from agent.security.identity import Identity
from agent.sending.crates import unpack
from agent.sending.drafts import OnDisk, copy_sealed, make_durable
from agent.storage.index.sent import Fate
from agent.storage.item import Item, SourceRecord
from agent.storage.label import Label
from agent.storage.store import Store


class Succession:
    def __init__(self, folder: StateFolder) -> None:
        self._folder, self._former = folder, folder.path / "former"
        # The earlier node while its files are being moved, and then until the new one has joined.
        self._leaving, self._left = (StateFolder(self._former / n) for n in (".leaving", ".left"))

    def was(self, identity: Identity) -> bool:
        """Whether the folder has had this identity, and given it up."""
        return any(self._former.glob(f"{_tag(identity)}*"))

    def take_on(self, identity: Identity, settings: Config) -> str:
        """Returns what became of an earlier node, if there was one."""
        folder = self._folder
        if folder.fleet_keys.exists():
            raise PackmuleError(f"{folder.path} holds a fleet's keys, which no invite replaces")
        with folder.locked():
            if folder.identity.exists():
                fate = self._file_away()
                if (joined := identity_in(folder)) and joined.certificate == identity.certificate:
                    return fate
                self._leaving.path.mkdir(mode=0o700, parents=True, exist_ok=True)
                disk.sync_path(self._former)
                _move(folder.identity, self._leaving.identity)  # first, so that no daemon starts
            if self._leaving.path.exists():
                for path in _files_of_the_node(folder):
                    _move(path, self._leaving.path / path.name)
                _move(self._leaving.path, self._left.path)
            earlier = identity_in(self._left)
            if earlier and earlier.fleet_id == identity.fleet_id and self._left.index.exists():
                _carry_on(self._left, earlier, folder, settings)
            disk.write_new(folder.identity, identity.to_text())
            return self._file_away()

    def _file_away(self) -> str:
        left = self._left
        if not left.path.exists():
            return ""
        earlier, joined = identity_in(left), identity_in(self._folder)
        tag, name = (_tag(earlier), earlier.name) if earlier else ("damaged", "a damaged node")
        place = self._former / f"{tag}-{len(os.listdir(self._former))}"
        if not any(left.payload.glob("*")):  # nothing there needs the key, so no clone keeps it
            place.mkdir()
            shutil.rmtree(left.path)
            return f"This card was {name} before, with nothing stored."
        _move(left.path, place)
        if earlier and joined and earlier.fleet_id == joined.fleet_id:
            return f"This card was {name} before. Its queue travels on, and is kept in {place}."
        return f"This card was {name} before. This fleet cannot read its queue, kept in {place}."


def identity_in(folder: StateFolder) -> Identity | None:
    """None too if it is damaged, which is what a new invite cures."""
    try:
        return enrolment.load_identity(folder)
    except PackmuleError:
        return None


def _tag(identity: Identity) -> str:
    return f"{identity.name}-{identity.certificate.fingerprint(SHA256()).hex()[:12]}"


def _files_of_the_node(folder: StateFolder) -> set[Path]:
    """All but the host's settings and the users' files."""
    named = {path for path in vars(folder).values() if isinstance(path, Path)}
    named |= {*folder.path.glob(f"{folder.index.stem}.*")}
    named -= {folder.path, folder.config, folder.inbox, folder.inbox_marks}
    return {path for path in named if path.parent == folder.path and os.path.lexists(path)}


def _move(source: Path, target: Path) -> None:
    source.rename(target)
    disk.sync_path(target.parent)
    disk.sync_path(source.parent)


def _carry_on(
    earlier: StateFolder, identity: Identity, folder: StateFolder, settings: Config
) -> None:
    # Labels that the earlier node finds are its own, and the new one has none yet.
    with (
        contextlib.closing(Store(earlier, False, is_authentic=lambda _: True)) as old,
        contextlib.closing(Store(folder, False, is_authentic=lambda _: False)) as new,
    ):
        _loosen(old, identity)
        new.index.facts.set("clock", old.index.facts.get("clock", Anchor))  # deadlines are on it
        # The outbox sends the rest of its files again, under the new name.
        sent = old.index.sent.all()
        new.index.sent.put({name: s for name, s in sent.items() if s.fate == Fate.DELIVERED})
        for item in old.items.values():
            stored, files = old.payloads.path(item.id), old.catalog.files_in(item)
            is_in_outbox = all(_is_in(settings.outbox, file) for file in files)
            due = item.on_disk and not (item.ended or is_in_outbox)
            if due and item.id not in new.items and stored.exists():
                roomy = new.payloads.free_bytes() > stored.stat().st_size + settings.min_free_bytes
                (shutil.copy if roomy else os.link)(stored, new.payloads.path(item.id))
                new.add(Label(carried := _as_carried(item)))
                new.save_and_relabel(carried)  # which syncs the file
        disk.sync_path(folder.payload)
        new.commit()


def _loosen(store: Store, identity: Identity) -> None:
    """Empty the crates, unless the collector opens them: nobody else could take their files out."""
    for crate in [] if store.index.collector_expands else list(store.catalog.crates.values()):
        files = store.catalog.listed_in(crate)
        for item, sealed in unpack(store, identity, crate, files, crate.terms):
            path, piece_bytes = store.payloads.path(item.id), item.layout.piece_bytes
            copy = OnDisk(path, item.id, piece_bytes, identity, in_turn)
            make_durable([draft := copy_sealed(item, sealed, copy)])
            store.add(draft.label)
    store.commit()


def _is_in(outbox: Path | None, item: Item) -> bool:
    """Whether the item's very bytes are there, and not just a file of its name and date."""
    if not (outbox and (origin := item.own.origin)) or origin.snapshot:
        return False
    path, digest = outbox / os.fsdecode(origin.name), hashlib.sha256()
    left_bytes = item.file.size_bytes
    try:
        if path.stat().st_size != origin.stamp.size_bytes or not path.is_file():
            return False
        with path.open("rb") as file:
            file.seek(origin.start)
            while chunk := file.read(min(left_bytes, disk.FLUSH_BYTES)):
                digest.update(chunk)
                left_bytes -= len(chunk)
    except OSError:
        return False
    return digest.digest() == item.file.sha256


def _as_carried(item: Item) -> Item:
    if not item.at_source:
        return item
    pieces = dataclasses.replace(item.pieces, handed=NO_PIECES, splits=())
    routing = RoutingRecord(givers={item.source: item.held_bytes})
    return dataclasses.replace(
        item, at_source=False, own=SourceRecord(), pieces=pieces, routing=routing
    )
