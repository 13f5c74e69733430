"""`packmule sync`, as a power board's script runs it."""

import json

import pytest

from tests.daemons import eventually, fail, interruptible, packmule
from tests.world import content, files_in

SETTINGS = 'outbox = "out"\ndiscovery = false\nlisten = "127.0.0.1:0"\n'


def recorder(daemons, more=""):
    device = daemons.device("recorder")
    device.folder.config.write_text(SETTINGS + more)
    (outbox := device.folder.path / "out").mkdir()
    return device, outbox


def sync(device, *flags):
    result = packmule("sync", *device.state, "--json", *flags)
    assert "Traceback" not in result.stderr
    return result.returncode, json.loads(result.stdout)


@pytest.mark.parametrize("has_daemon", [False, True])
def test_alone_it_takes_in_what_is_ready_and_says_what_is_left(daemons, has_daemon):
    device, outbox = recorder(daemons)
    if has_daemon:
        device.start()
    (outbox / "owl.wav").write_bytes(content(50_000))
    status, report = sync(device, "--look", "1s")
    assert (status, report["met"], report["left_files"], report["left_bytes"]) == (3, [], 1, 50_000)
    device.kill()
    (outbox / "owl.wav").unlink()
    device.start("--peer", daemons.gateway.start().address)
    eventually(lambda: files_in(daemons.inbox / "recorder") == {"owl.wav": content(50_000)})


def test_it_hands_everything_to_a_relay_and_does_not_wait_out_the_look(daemons):
    relay = daemons.device("relay").start("--peer", daemons.gateway.start().address)
    eventually(lambda: relay.sees("gateway"))
    daemons.gateway.stop()
    device, outbox = recorder(daemons, f'peers = ["{relay.address}"]\npolicy = "epidemic"')
    for number in range(5):
        (outbox / f"{number}.wav").write_bytes(content(300_000, number))
    status, report = sync(device, "--look", "1h", "--timeout", "2m")
    assert (status, report["met"], report["timed_out"]) == (0, ["relay"], False)
    assert (report["left_files"], report["carried_files"]) == (0, 5)
    relay.kill(), relay.start("--peer", daemons.gateway.start().address)
    eventually(lambda: len(files_in(daemons.inbox / "recorder")) == 5)


def test_a_relay_with_too_little_room_leaves_some(daemons):
    (relay := daemons.device("relay")).folder.config.write_text('relay_quota = "400kB"')
    device, outbox = recorder(daemons, f'peers = ["{relay.start().address}"]\npolicy = "epidemic"')
    (outbox / "owl.wav").write_bytes(content(2_000_000))
    status, report = sync(device, "--look", "5s")
    assert (status, report["met"], report["left_files"]) == (4, ["relay"], 1)


def test_it_serves_a_stick_that_is_plugged_in(daemons):
    (stick := daemons.root / "media/STICK").mkdir(parents=True)
    daemons.gateway.start().json("carry", stick)
    device, outbox = recorder(daemons, f'carry = ["{daemons.root}/media"]')
    (outbox / "owl.wav").write_bytes(b"an owl")
    status, report = sync(device, "--look", "1h", "--timeout", "1m")
    assert (status, report["carried_files"], report["timed_out"]) == (0, 1, False)
    daemons.gateway.json("carry", stick)
    eventually(lambda: files_in(daemons.inbox / "recorder") == {"owl.wav": b"an owl"})


def test_two_at_once_take_turns(daemons):
    device, _ = recorder(daemons)
    both = [interruptible("sync", *device.state, "--look", look) for look in ("1s", "2s")]
    assert [each.communicate()[1] or each.returncode for each in both] == [3, 3]


def test_a_bad_setting_is_named(daemons):
    device, _ = recorder(daemons, 'quota = "much"')
    result = packmule("sync", *device.state)
    assert result.returncode == 1 and "quota" in result.stderr
    assert "--look" in fail("sync", *device.state, "--look", "soon")
