"""What the first release's gateway makes of times, parts and compressed files."""

import contextlib
import os
import sqlite3

import zstandard

from agent.storage.index.database import Index as Store
from tests import release
from tests.compatibility.fleet import Member
from tests.daemons import GATEWAY, Daemon, eventually, succeed
from tests.outbox.test_files import readings


def test_the_release_delivers_each_in_a_form_that_is_true(tmp_path):
    old, inbox = release.install(tmp_path), tmp_path / "inbox/bus"
    gateway = Member(tmp_path / "gateway", (*GATEWAY, "--inbox", str(inbox.parent)), old)
    bus, invite = Daemon(tmp_path / "bus", ("agent",)), tmp_path / "invite"
    succeed("init", *gateway.state, env=old)
    succeed("invite", "bus", "--out", invite, *gateway.state, env=old)
    succeed("join", invite, *bus.state)
    bus.folder.config.write_text(
        'outbox = "out"\noutbox_settle = 0.1\noutbox_follow = "*.log"\noutbox_follow_interval = 0.1'
    )
    with contextlib.closing(Store(bus.folder, is_collector=False)) as store:
        store.note_expands(True)  # as if the gateway had been put back from a backup
        store.commit()
    with contextlib.ExitStack() as stack:
        stack.callback(gateway.kill), stack.callback(bus.kill)
        bus.start().send("first.csv", table := readings(500))  # before a meeting corrects it
        bus.kill(), bus.start("--peer", gateway.start().address)

        def delivered(count):
            eventually(lambda: bus.states() == ["delivered"] * count)

        delivered(1)
        bus.send("second.csv", table)
        for count in (3, 4):
            with (bus.folder.path / "out/a.log").open("a") as file:
                file.write(f"line {count}\n")
            delivered(count)
        db = stack.enter_context(contextlib.closing(sqlite3.connect(bus.folder.path / "out/.db")))
        db.execute("CREATE TABLE t (x)")
        (bus.folder.path / "out/.db").rename(bus.folder.path / "out" / os.fsdecode(b"\xe9.db"))
        delivered(5)
    assert zstandard.decompress((inbox / "first.csv.zst").read_bytes(), len(table)) == table
    assert (inbox / "second.csv").read_bytes() == table
    assert [path.read_text() for path in sorted(inbox.glob("a.log.*"))] == ["line 3\n", "line 4\n"]
    with contextlib.closing(sqlite3.connect(inbox / "%E9.db")) as db:
        assert db.execute("SELECT * FROM t").fetchall() == []


def test_the_release_gets_a_backlog_of_small_files_one_by_one(tmp_path):
    old, inbox = release.install(tmp_path), tmp_path / "inbox/bus/many"
    gateway = Member(tmp_path / "gateway", (*GATEWAY, "--inbox", str(tmp_path / "inbox")), old)
    bus, invite = Daemon(tmp_path / "bus", ("agent",)), tmp_path / "invite"
    succeed("init", *gateway.state, env=old)
    succeed("invite", "bus", "--out", invite, *gateway.state, env=old)
    succeed("join", invite, *bus.state)
    (tmp_path / "many").mkdir()
    for name in (names := {str(n) for n in range(170)}):
        (tmp_path / "many" / name).write_text(name)
    with contextlib.ExitStack() as stack:
        stack.callback(gateway.kill), stack.callback(bus.kill)
        succeed("send", tmp_path / "many", *bus.start().state)
        assert len(os.listdir(bus.folder.payload)) == 128 + 1
        bus.kill(), bus.start("--peer", gateway.start().address)
        eventually(lambda: bus.states() == ["delivered"] * len(names))
    assert os.listdir(inbox.parent) == ["many"]
    assert {path.name: path.read_text() for path in inbox.iterdir()} == {n: n for n in names}
