import contextlib
import random
import sqlite3
import sys

import pytest

from agent.base import schema
from agent.base.errors import PackmuleError
from agent.host import disk
from agent.host.state_folder import StateFolder
from agent.protocol.documents import Manifest, Signed
from agent.protocol.pieces import Layout, PieceSet
from agent.storage import label
from agent.storage.item import Item
from agent.storage.label import Label
from agent.storage.store import Store

PIECE = 65536


def new_item(pieces=100):
    manifest = Manifest(bytes(16), 1, 60.0, Layout(pieces * PIECE, PIECE), b"")
    return Item(b"i" * 16, "source", 60.0, Signed(schema.pack(manifest), bytes(64), b"cert"))


def opened(path):
    return contextlib.closing(Store(StateFolder(path), False, lambda _: True))


def fill(store, item, numbers):
    for number in numbers:
        store.write_piece(item, number, bytes(64), bytes([number % 255 + 1]) * PIECE)


def test_only_what_was_committed_is_there_after_a_crash(tmp_path):
    with opened(tmp_path) as store:
        store.add(Label(item := new_item()))
        fill(store, item, [3, 7])
        store.commit()
        fill(store, item, [8])
        store.release(item, PieceSet.of([3]))
        (tmp_path / "payload" / ("0" * 32)).write_bytes(b"half an upload")
    with opened(tmp_path) as store, store.payloads.open(item) as file:
        assert list(store.items[item.id].pieces.held) == [3, 7]
        assert store.held_bytes == {"source": 2 * PIECE}
        assert file.read(item.layout, 3)[1] == b"\4" * PIECE
    assert [path.name for path in (tmp_path / "payload").iterdir()] == [item.id.hex()]


def test_pieces_and_their_folder_are_synced_before_the_index_names_them(tmp_path, monkeypatch):
    rows_at_each_sync = []

    def sync(fd):
        with contextlib.closing(sqlite3.connect(tmp_path / "store.db")) as db:
            rows_at_each_sync.append(db.execute("SELECT count(*) FROM items").fetchone()[0])

    with opened(tmp_path) as store:
        monkeypatch.setattr(disk, "sync", sync)
        store.add(Label(item := new_item()))
        fill(store, item, [0])
        store.commit()
        sync(None)
    assert rows_at_each_sync == [0, 0, 1]


@pytest.mark.disk
@pytest.mark.skipif(sys.platform != "linux", reason="counts blocks as Linux reports them")
def test_released_pieces_give_their_space_back_and_spare_their_neighbours(tmp_path):
    with opened(tmp_path) as store:
        store.add(Label(item := new_item()))
        fill(store, item, range(100))
        store.commit()
        for number in set(range(100)) - {0, 50, 98}:
            store.release(item, PieceSet.of([number]))
            store.commit()
        assert store.payloads.path(item.id).stat().st_blocks * 512 < 4 * PIECE
        with store.payloads.open(item) as file:
            for number in (0, 50, 98):
                assert file.read(item.layout, number)[1] == bytes([number + 1]) * PIECE


def test_offsets_above_four_gigabytes(tmp_path):
    with opened(tmp_path) as store:
        store.add(Label(item := new_item(pieces=70_000)))
        fill(store, item, [69_999])
        store.commit()
        with store.payloads.open(item) as file:
            assert file.read(item.layout, 69_999)[1] == bytes([69_999 % 255 + 1]) * PIECE
        assert store.payloads.path(item.id).stat().st_size > 2**32


def test_a_store_from_a_newer_version_is_refused_untouched(tmp_path):
    with opened(tmp_path) as store:
        store.add(Label(item := new_item()))
        fill(store, item, [0])
        store.commit()
    with contextlib.closing(sqlite3.connect(tmp_path / "store.db")) as db:
        db.execute("PRAGMA user_version = 99")

    def snapshot():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before = snapshot()
    with pytest.raises(PackmuleError, match=r"format 99 .* upgrade"):
        opened(tmp_path)
    assert snapshot() == before


def test_a_damaged_index_is_set_aside_with_its_cause(tmp_path):
    (tmp_path / "store.db").write_bytes(junk := b"not a database" * 100)
    with opened(tmp_path) as store:
        assert "not a database" in store.index.rebuilt.cause
    assert (tmp_path / "damaged/store.db").read_bytes() == junk
    assert (tmp_path / "store.db").stat().st_mode & 0o077 == 0


def test_the_label_follows_the_pieces_as_they_come_and_go(tmp_path):
    chance = random.Random(1)
    with opened(tmp_path) as store:
        store.add(Label(item := new_item()))
        for _ in range(60):
            store.release(item, PieceSet.of(chance.sample(range(100), 30)))
            fill(store, item, set(chance.sample(range(100), 3)) - set(item.pieces.held))
            store.commit()
            assert label.read(store.payloads.path(item.id)).item.pieces.held == item.pieces.held
            with store.payloads.open(item) as file:
                for number in item.pieces.held:
                    assert file.read(item.layout, number)[1] == bytes([number + 1]) * PIECE
