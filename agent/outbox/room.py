"""Finding room in the store for what is about to be sealed."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.base.units import format_size
from agent.engine import lifecycle
from agent.engine.limits import MAX_FILES, MAX_ITEMS
from agent.engine.node import Node
from agent.outbox.upload import Sealing, Upload
from agent.protocol.documents import MAX_CRATED
from agent.routing.terms import Terms
from agent.security.certificates import Member
from agent.storage import batches, crate_format

_INDEX_MARGIN_BYTES = 256 << 10  # for the receipts of what is under way
_RECEIPT_BYTES = 8 << 10  # with its report: a few items need less of a margin
_FIRST_RECEIPTS = 8


class Announced(NamedTuple):
    name: str
    size_bytes: int | None
    modified_ns: int | None


def limit_reached(node: Node) -> Problem | None:
    store = node.store
    items = len(store.items) + len(node.holdings.uploading)
    if items >= MAX_ITEMS:
        cause = f"the store has its limit of {MAX_ITEMS} items"
    # Counting takes a look at every crate, which only a full store is worth.
    elif items + MAX_CRATED * len(store.crates) >= MAX_FILES and (
        items - len(store.crates) + store.crated_files >= MAX_FILES
    ):
        cause = f"the store has its limit of {MAX_FILES} files"
    else:
        return None
    return Problem("outbox", cause, "wait, or cancel some")


def begin_upload(
    node: Node, name: str, size_bytes: int | None, stays: bool = False, to: Sequence[Member] = ()
) -> Upload:
    """If the original `stays` where the daemon can read it, there need be no room for a copy."""
    if node.identity.is_gateway and not to:
        raise PackmuleError(
            "this node is the gateway: send from a device, picked with --state, or to one with --to"
        )
    if full := limit_reached(node):
        raise PackmuleError.of(full)
    upload = Upload(node, name, size_bytes, to)
    (reserve_or_do_without if stays else reserve)(node, upload, size_bytes or 0)
    return upload


def begin_uploads(
    node: Node,
    files: Sequence[Announced],
    stays: bool = False,
    to: Sequence[Member] = (),
    shared: Terms | None = None,
) -> list[Upload]:
    """For the first of these files, and as many of the next as can go with it.

    With `shared` terms, the small ones may go in crates.
    """
    uploads = [begin_upload(node, files[0].name, files[0].size_bytes, stays, to)]
    # The disk does not show what has been promised to the others.
    roomy = node.holdings.disk_left_bytes() > 2 * batches.MOST_BYTES
    with contextlib.suppress(PackmuleError):  # it is the first of the next batch
        for name, size_bytes, _ in files[1 : node.store.batch_files() if roomy else 1]:
            uploads.append(begin_upload(node, name, size_bytes, stays, to))
    may_compress = not to and bool(node.store.collector_expands)
    for upload, file in zip(uploads, files, strict=False):
        upload.may_compress, upload.modified_ns = may_compress, file.modified_ns
    small = [
        upload
        for upload, file in zip(uploads, files, strict=False)
        if not upload.in_place
        and upload.stored_size(file.size_bytes or 0) <= crate_format.SMALL_BYTES
    ]
    for upload in small if shared and node.crates.takes(len(small), shared) else ():
        upload.for_crate = []
    return uploads


def reserve_or_do_without(node: Node, upload: Sealing, size_bytes: int) -> None:
    try:
        reserve(node, upload, size_bytes)
    except PackmuleError:
        receipts = _FIRST_RECEIPTS + node.store.counts[node.name]
        margin_bytes = min(receipts * _RECEIPT_BYTES, _INDEX_MARGIN_BYTES)
        if node.store.index_room_bytes() < margin_bytes + 2 * upload.tags_size(size_bytes):
            cure = "it goes once others are delivered, or some space is freed"
            problem = Problem("outbox", "the disk has no room even for its record", cure)
            raise PackmuleError.of(problem) from None
        upload.in_place = True
        node.holdings.uploading[upload.id] = 0  # it takes no room, but counts as an item


def reserve(node: Node, upload: Sealing, size_bytes: int) -> None:
    """Set space aside for an upload to reach this size."""
    more_bytes = upload.stored_size(size_bytes) - node.holdings.uploading[upload.id]
    if more_bytes > node.holdings.room_bytes(for_others=False):
        _reclaim(node, more_bytes)
    if more_bytes > (left := node.holdings.quota_left_bytes(for_others=False)):
        cause, cure = "the quota", "raise `quota`, cancel an item, or wait for deliveries"
    elif more_bytes > (left := node.holdings.disk_left_bytes()):
        cause, cure = "the disk", "free some space, or wait for deliveries"
    else:
        node.holdings.uploading[upload.id] += more_bytes
        return
    left = max(left, 0) + node.holdings.uploading[upload.id]
    raise PackmuleError(
        f"no room for {upload.name} ({format_size(size_bytes)}): "
        f"{cause} leaves {format_size(left)}; {cure}"
    )


def end_upload(node: Node, *uploads: Sealing) -> None:
    """Release what was set aside, and delete the pieces unless an item has them now."""
    for upload in uploads:
        del node.holdings.uploading[upload.id]
        if upload.for_crate is not None:
            continue
        upload.path.unlink(missing_ok=True)
        if upload.id not in node.store.items:
            node.store.payload_path(upload.id).unlink(missing_ok=True)


def _reclaim(node: Node, needed_bytes: int) -> None:
    """Give up the copies of ended items, oldest first, if that makes enough room."""
    ended = sorted(
        (i for i in node.store.unusual() if i.ended and i.at_source), key=lambda i: i.ended_at
    )
    short_bytes = needed_bytes - node.holdings.room_bytes(for_others=False)
    if sum(item.stored_bytes for item in ended) >= short_bytes:
        while short_bytes > 0:
            short_bytes -= ended[0].stored_bytes
            lifecycle.purge(node.holdings, ended.pop(0))
        node.store.commit()  # the disk shows the space only afterwards
