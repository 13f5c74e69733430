import asyncio
import datetime
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import packmule as api
import pytest

from tests.daemons import eventually, succeed
from tests.world import content

PROJECT = Path(__file__).parents[2]


@pytest.fixture
def bus(daemons):
    return daemons.device("bus").start()


def test_a_file_that_changes_after_send_arrives_as_it_was(daemons, bus, tmp_path):
    for name in ("by-api", "by-command"):
        (tmp_path / name).write_bytes(data := content(3_000_000))
    with api.Client(bus.folder.path) as client:
        item = client.send(
            tmp_path / "by-api", deadline=datetime.timedelta(hours=2), priority="high"
        )
        succeed("send", tmp_path / "by-command", *bus.state)
        for name in ("by-api", "by-command"):
            (tmp_path / name).write_bytes(b"changed")
        assert (item.name, item.state, round(item.remaining_s, -2)) == ("by-api", "queued", 7200)
        with pytest.raises(TimeoutError):
            client.wait(item, timeout="100ms")
        daemons.gateway.start("--peer", bus.address)
        assert client.wait(item.id[:12]).carriers == {"bus": len(data)}
        assert all(client.wait(each).state == "delivered" for each in client.status().items)
    assert [path.read_bytes() for path in (daemons.inbox / "bus").iterdir()] == [data] * 2


def test_waiting_outlasts_a_restart_and_the_deadline_but_not_an_expiry(daemons, bus):
    async def scenario():
        async with api.AsyncClient(bus.folder.path) as client:
            late, dropped = await asyncio.gather(
                client.send(b"1", name="late", deadline=0.2),
                client.send(bytearray(b"2"), name="dropped", deadline="200ms", drop_late=True),
            )
            waiting = asyncio.create_task(client.wait(late))
            with pytest.raises(api.NotDeliveredError, match="dropped is expired") as caught:
                await client.wait(dropped)
            assert caught.value.item.id == dropped.id
            bus.kill()
            with pytest.raises(api.NotRunningError):
                await client.status()
            gateway = await asyncio.to_thread(daemons.gateway.start)
            await asyncio.to_thread(bus.start, "--peer", gateway.address)
            return await waiting, await client.item(late)

    for item in asyncio.run(scenario()):
        assert (item.state, item.late) == ("delivered", True)


def test_both_clients_retry_one_item_or_all_that_are_late(bus):
    client, other = api.Client(bus.folder.path), api.AsyncClient(bus.folder.path)
    items = [client.send(b"x", name=name, deadline=0.01) for name in "xyz"]
    eventually(lambda: bus.states() == ["late"] * 3)
    again = client.retry(items[0], deadline="2h", priority="high")
    assert (again.id, again.state, round(again.remaining_s, -2)) == (items[0].id, "queued", 7200)
    assert asyncio.run(other.retry("y", deadline=3600)).id == items[1].id
    assert [item.name for item in asyncio.run(other.retry_late(deadline="1h"))] == ["z"]
    assert client.retry_late() == ()
    with pytest.raises(api.PackmuleError, match="no item has the id 'w' or that name"):
        client.retry("w")


def test_a_cancelled_send_queues_nothing(bus, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    begun, cancelled = threading.Event(), threading.Event()

    def write():
        with pipe.open("wb") as file:
            file.write(bytes(2 << 20))
            begun.set()
            cancelled.wait()
            file.write(b"the end")

    async def scenario():
        sending = asyncio.create_task(api.AsyncClient(bus.folder.path).send(pipe))
        writing = asyncio.create_task(asyncio.to_thread(write))
        await asyncio.to_thread(begun.wait)
        sending.cancel()
        await asyncio.wait([sending])
        cancelled.set()
        await asyncio.gather(writing, return_exceptions=True)

    asyncio.run(scenario())
    eventually(lambda: not any(bus.folder.payload.iterdir()))
    assert bus.states() == []


def test_mistakes_are_named_and_leave_the_client_usable(bus, tmp_path):
    client = api.Client(bus.folder.path)
    for what, options, message in (
        (b"x", {}, "bytes need a name"),
        (tmp_path, {}, "is a folder"),
        ("no such file", {}, "No such file"),
        (b"x", {"name": "x", "deadline": "soon"}, "not a duration"),
        (b"x", {"name": "x", "deadline": -1}, "more than 0"),
        (b"x", {"name": "x", "redundancy": 99}, "redundancy"),
    ):
        with pytest.raises(api.PackmuleError, match=message):
            client.send(what, **options)
    with pytest.raises(api.PackmuleError, match="no item has the id"):
        client.wait("abc")
    item = client.send(b"", name=Path("a/empty"))
    assert {item: 1}[item] and (item.name, item.size) == ("a/empty", 0)
    bus.process.send_signal(signal.SIGSTOP)
    with pytest.raises(TimeoutError):
        client.wait(item, timeout=0.1)


def test_the_example_runs_as_its_docstring_says(daemons):
    bus = daemons.device("bus").start("--peer", daemons.gateway.start().address)
    command = [sys.executable, PROJECT / "examples/sensor_logger.py", "--every", "0.01"]
    environment = os.environ | {"PACKMULE_STATE": str(bus.folder.path)}
    said = subprocess.check_output([*command, "--batch", "3", "--batches", "2"], env=environment)
    assert said.count(b"arrived, brought by bus") == 2
    assert [len(p.read_text().split()) for p in daemons.inbox.rglob("*.csv")] == [4, 4]


def test_it_is_light_and_all_of_it_is_documented():
    probe = "import sys, packmule; print({'numpy', 'cryptography', 'typer'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True) == "set()\n"
    page = (PROJECT / "docs/python.md").read_text()
    methods = [name for name in vars(api.Client) if not name.startswith("_")]
    assert methods == [name for name in vars(api.AsyncClient) if not name.startswith("_")]
    fields = [*api.Item.__dataclass_fields__, *api.Status.__dataclass_fields__]
    assert [name for name in (*api.__all__, *methods, *fields) if f"`{name}" not in page] == []
