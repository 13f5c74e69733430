"""The one way in: reserving room for a source's bytes, sealing, labelling and committing them."""

import contextlib
import dataclasses
import functools
import logging
import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.base.text import MAX_NAME_BYTES
from agent.base.units import format_duration, format_size
from agent.engine import lifecycle
from agent.engine.duty import WITHIN_STEP, Steps
from agent.engine.local_items import LocalItems
from agent.host.workers import Overlapped
from agent.protocol.pieces import MAX_ITEM_BYTES, MIN_PIECE_BYTES, choose_piece_bytes
from agent.security import signatures
from agent.security.cipher import TAG_BYTES
from agent.security.sealing import Sealer, unlock_key
from agent.sending import crates, drafts
from agent.sending.drafts import (
    Draft,
    InMemory,
    Keeper,
    OnDisk,
    Sealing,
    TagsOnly,
)
from agent.sending.source import Order, Source, SourceChangedError
from agent.storage import batches
from agent.storage.item import Item
from agent.storage.label import Label
from agent.storage.original import KEPT_TAG_BYTES
from agent.storage.room import Need

_UNSTEADY = Problem("outbox", "it does not read the same twice", "check its drive")
_IS_THE_GATEWAY = (
    "this node is the gateway: send from a device, picked with --state, or to one with --to"
)
SENT_ANEW = "its stored copy was damaged, so the file goes as a new item"
_GAVE_WAY = "its compressed copy gave way, so the file goes as a new item"

S = TypeVar("S", bound=Source)
Guard = Callable[[Sequence[S]], contextlib.AbstractContextManager[object]]

log = logging.getLogger(__name__)


class _Reservation(NamedTuple):
    item_id: bytes
    piece_bytes: int
    keeper: Keeper
    nonce: bytes


def wants_mending(item: Item, room_bytes: int) -> bool:
    """Whether an own item's copy is damaged, or it has none and there is room for one now."""
    return not item.is_whole or (item.in_place and item.held_bytes < room_bytes)


def _is_replaceable(source: Source) -> bool:
    return bool(source.origin and source.origin.is_replaceable)


def _stored_bytes(size_bytes: int, piece_bytes: int) -> int:
    return size_bytes + TAG_BYTES * drafts.count_pieces(size_bytes, piece_bytes)


class WayIn:
    """Makes items of sources, and makes them whole again from the same sources.

    An item is committed only once its pieces and its label are durable, and a failure leaves no
    file and no reservation behind. Methods that take `steps` run beside the engine, on any number
    of threads; the others are for the engine's thread.
    """

    def __init__(
        self, local: LocalItems, overlapped: Overlapped, make_room: Callable[[Steps], object]
    ) -> None:
        """`make_room` has the outbox free what `Room` has been asked for."""
        self.local, self._overlapped, self._make_room = local, overlapped, make_room
        self._room, self._store = local.room, local.store

    def send(
        self,
        steps: Steps,
        sources: Sequence[S],
        order: Order,
        guard: Guard[S] = contextlib.nullcontext,
        on_reserved: Callable[[int], object] = lambda _: None,
    ) -> list[Item | None]:
        """Send the first source, and as many of the next as can share its commit.

        Each of those has a result, which is None if it changed or `guard` swallowed its failure.
        """
        local, reserved, drafted, items = self.local, [], {}, {}
        with guard(sources[:1]):
            first = sources[0]
            if not (first.listed or (first.origin and first.origin.is_plain)):
                self.ask_for_room(steps, _stored_bytes(first.size_bytes or 0, MIN_PIECE_BYTES))
            reserved = steps.call(self._reserve_batch, sources, order)
        may_compress = not order.to and bool(local.index.collector_expands)
        keepers = {each.item_id: each.keeper for each in reserved}
        with self._undoing(steps, keepers), guard(sources[: len(reserved)]):
            on_reserved(len(reserved))
            for source, reservation in zip(sources, reserved, strict=False):
                item_id, piece_bytes, keeper, nonce = reservation
                compresses = may_compress and not (source.listed or isinstance(keeper, TagsOnly))
                sealing = Sealing(source, Sealer(item_id), piece_bytes, keeper, compresses)
                with guard([source]), contextlib.suppress(SourceChangedError):
                    sealing.run(functools.partial(self._keep_up, steps, sealing))
                    if isinstance(keeper, TagsOnly):
                        source.make_durable()
                    drafted[source] = sealing.draft(local.identity, nonce, order, local.now())
            drafts.make_durable(list(drafted.values()))
            items = steps.call(self._commit, drafted, order) if drafted else {}
        return [items.get(source) for source in sources[: len(reserved) or 1]]

    def ask_for_room(self, steps: Steps, size_bytes: int, scratch_bytes: int = 0) -> None:
        """Have copies of files in the outbox give way to something that needs a copy more."""
        need = Need(size_bytes, size_bytes + scratch_bytes)
        if self.local.config.outbox and steps.call(self._room.ask_for, need):
            self._make_room(steps)

    def mend(self, steps: Steps, item: Item, source: Source) -> None:
        """Make the item whole again from a source that has its bytes, with a copy if there is room.

        Under the same key the pieces come out the same, so those that have left still count. If
        they would not, because the compression differs, the source goes as a new item.
        """
        origin, piece_bytes = item.own.origin, item.layout.piece_bytes
        assert origin

        def sealed(key: bytes | None, keeper: Keeper) -> Sealing:
            sealing = Sealing(source, Sealer(item.id, key), piece_bytes, keeper, origin.compressed)
            sealing.run(lambda _: steps.check_running())
            if sealing.file.sha256 != item.file.sha256:
                raise PackmuleError.of(_UNSTEADY)
            return sealing

        with contextlib.suppress(SourceChangedError):
            key = origin.key or unlock_key(
                item.id, origin.locked_key, sealed(None, TagsOnly()).sealer.checksum
            )
            keeper = steps.call(self._reserve, item.id, source, piece_bytes)
            with self._undoing(steps, {item.id: keeper}):
                if key and not (origin.compressed and isinstance(keeper, TagsOnly)):
                    sealing = sealed(key, keeper)
                    drafts.make_durable(
                        [Draft(steps.call(self._label_anew, item, sealing), keeper)]
                    )
                    steps.call(self._commit_again, sealing)
                    return
            source.deadline, why = item.deadline, _GAVE_WAY if item.is_whole else SENT_ANEW
            if any(self.send(steps, [source], Order(item.terms))):
                steps.call(lifecycle.abandon, self.local, item.id, why)

    def keep_sealed(self, sealed: Sequence[crates.Sealed]) -> None:
        """Give files that were taken out of a crate their own copies, in place of the crate's."""
        copies = {item.id: self._copy(item.id, item.layout.piece_bytes) for item, _ in sealed}
        with self._undoing(WITHIN_STEP, copies):
            drafts.make_durable(
                made := [drafts.copy_sealed(*each, copies[each[0].id]) for each in sealed]
            )
            for draft in made:
                self._add(draft)

    def _reserve_batch(self, sources: Sequence[Source], order: Order) -> list[_Reservation]:
        if self.local.is_gateway and not order.to:
            raise PackmuleError(_IS_THE_GATEWAY)
        reserved = [self._reserve_new(sources[0])]
        # The disk does not show what has been promised to the others.
        is_roomy = self._room.disk_left_bytes() > 2 * batches.MOST_BYTES
        most = len(sources) if sources[0].listed else self._room.batch_files() if is_roomy else 1
        # A source that is refused here is the first of the next batch.
        with contextlib.suppress(PackmuleError):
            for source in sources[1:most]:
                reserved.append(self._reserve_new(source))
        small = [
            place
            for place, (source, each) in enumerate(zip(sources, reserved, strict=False))
            if isinstance(each.keeper, OnDisk) and crates.may_hold(source, order, each.piece_bytes)
        ]
        for place in small if crates.are_wanted(self.local, len(small), order.terms) else ():
            reserved[place] = reserved[place]._replace(keeper=InMemory())
        return reserved

    def _reserve_new(self, source: Source) -> _Reservation:
        local, nonce = self.local, secrets.token_bytes(16)
        if not source.listed and (full := self._room.limit_reached()):
            raise PackmuleError.of(full)
        if not 0 < len(source.name.encode()) <= MAX_NAME_BYTES:
            raise PackmuleError(f"a name must have 1 to {MAX_NAME_BYTES} bytes: use --name")
        if (source.size_bytes or 0) > MAX_ITEM_BYTES:
            raise PackmuleError(f"an item can be {format_size(MAX_ITEM_BYTES)} at most: split it")
        item_id = signatures.item_id(local.identity.member, nonce)
        rate = local.statistics.link_bytes_per_s
        piece_bytes = source.piece_bytes or choose_piece_bytes(source.size_bytes, rate)
        keeper = self._reserve(item_id, source, piece_bytes)
        return _Reservation(item_id, piece_bytes, keeper, nonce)

    def _reserve(self, item_id: bytes, source: Source, piece_bytes: int) -> Keeper:
        """Find room for a copy. A source that can be read again does without one if it must."""
        size_bytes = source.size_bytes or 0
        stored_bytes = _stored_bytes(size_bytes, piece_bytes)
        if source.listed:  # it takes the place of files that have their room already
            return self._copy(item_id, piece_bytes)
        if not _is_replaceable(source) or stored_bytes <= self._room.left_for_copies():
            try:
                self._reserve_copy(item_id, source.name, size_bytes, piece_bytes)
                return self._copy(item_id, piece_bytes)
            except PackmuleError:
                if not source.origin:
                    raise
        tags_bytes = KEPT_TAG_BYTES * drafts.count_pieces(size_bytes, piece_bytes)
        self._room.reserve_record(item_id, tags_bytes)
        return TagsOnly()

    def _reserve_copy(self, item_id: bytes, name: str, size_bytes: int, piece_bytes: int) -> None:
        stored_bytes = _stored_bytes(size_bytes, piece_bytes)
        lifecycle.purge_for_room(self.local, stored_bytes - self._room.reserved[item_id])
        self._room.reserve(item_id, stored_bytes, f"{name} ({format_size(size_bytes)})")

    def _copy(self, item_id: bytes, piece_bytes: int) -> OnDisk:
        path, identity = self._store.payloads.path(item_id), self.local.identity
        return OnDisk(path, item_id, piece_bytes, identity, self._overlapped)

    def _keep_up(self, steps: Steps, sealing: Sealing, size_bytes: int) -> None:
        """Reserve more room as a stream grows: it may be longer than it said, or not have said."""
        steps.check_running()
        if size_bytes > ((source := sealing.source).size_bytes or 0):
            item_id, piece_bytes = sealing.sealer.item, sealing.piece_bytes
            steps.call(self._reserve_copy, item_id, source.name, size_bytes, piece_bytes)

    def _commit(self, drafted: dict[S, Draft], order: Order) -> dict[S, Item]:
        small = [(label.item, k.sealed) for label, k in drafted.values() if isinstance(k, InMemory)]
        if small:  # the small files come first, since storing them may fail
            with crates.failing_to_store(small):
                self.send(WITHIN_STEP, crates.pack(self.local, small), order)
        for source, draft in drafted.items():
            self._room.reserved.pop(draft.label.item.id, None)
            if not isinstance(draft.keeper, InMemory):
                self._add(draft)
            source.record(self.local, draft.label.item)
        return {source: draft.label.item for source, draft in drafted.items()}

    def _add(self, draft: Draft) -> None:
        local, item = self.local, draft.label.item
        earlier = self._store.catalog.other_forms(item, draft.label.listed)
        self._store.add(draft.label)
        for each in earlier:
            local.note_gone(each)
        if isinstance(draft.keeper, TagsOnly):
            local.index.set_tags(item.id, bytes(draft.keeper.tags))
        local.news.ready.add(item.id)
        if not earlier:
            size, due = format_size(item.file.size_bytes), format_duration(item.terms.lifetime_s)
            log.info("%s: queued %s, due in %s", item.label, size, due)

    def _label_anew(self, item: Item, sealing: Sealing) -> Label:
        label = self._store.label_of(item)
        own = dataclasses.replace(item.own, origin=sealing.origin)
        return dataclasses.replace(label, item=dataclasses.replace(item, own=own))

    def _commit_again(self, sealing: Sealing) -> None:
        if (item := self._store.items.get(sealing.sealer.item)) and (origin := sealing.origin):
            tags = bytes(sealing.keeper.tags) if isinstance(sealing.keeper, TagsOnly) else None
            self._store.replace_copy(item, origin, tags)
            self.local.news.ready.add(item.id)
            log.info("%s: sealed again from the outbox", item.label)

    @contextlib.contextmanager
    def _undoing(self, steps: Steps, reserved: Mapping[bytes, Keeper]) -> Iterator[None]:
        """Afterwards, release the room, and delete whatever was written that no item has."""

        def release() -> None:
            for item_id, keeper in reserved.items():
                self._room.reserved.pop(item_id, None)
                if isinstance(keeper, OnDisk):
                    keeper.unfinished.unlink(missing_ok=True)
                    if not ((item := self._store.items.get(item_id)) and item.on_disk):
                        keeper.path.unlink(missing_ok=True)

        try:
            yield
        finally:
            steps.attempt(release)
