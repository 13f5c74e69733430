import json
import sys
from pathlib import Path

import pytest

from tests.daemons import LOOPBACK_ONLY, eventually, fail, packmule, succeed

RECORD = """
import json, pathlib, sys
folder = pathlib.Path(sys.argv[0]).parent
if "bad" in sys.argv[-1] and not (folder / "mended").exists():
    sys.exit("noise\\nthe database is down")
with open(folder / "calls", "a") as calls:
    print(json.dumps([sys.argv[1:], json.load(sys.stdin)]), file=calls)
"""


def hooked(daemons, script, *arguments, more=""):
    (path := daemons.root / "hook.py").write_text(script)
    command = json.dumps([sys.executable, str(path), *arguments])
    daemons.gateway.folder.config.write_text(f"hook = {command}\n{more}")
    gateway = daemons.gateway.start()
    return gateway, daemons.device("bus").start("--peer", gateway.address)


def calls(daemons):
    path = daemons.root / "calls"
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def problem(gateway):
    return next((item["problem"] for item in gateway.ask("status")["items"]), None) or ""


def test_a_name_reaches_the_hook_as_one_argument_whatever_it_holds(daemons):
    _, bus = hooked(daemons, RECORD, "--from={sender}", "{}", "{path}")
    bus.send(name := "-rf $(touch x); `id` {size} 'q\".txt", b"data")
    ((arguments, event),) = eventually(lambda: calls(daemons))
    assert arguments == ["--from=bus", "{}", str(daemons.inbox / "bus" / name)]
    assert (event["name"], event["size"], event["event"]) == (name, 4, "delivered")


def test_a_failing_hook_is_retried_across_a_kill_and_holds_up_no_other(daemons):
    gateway, bus = hooked(daemons, RECORD)
    bus.send("bad", b"1")
    eventually(lambda: "exit status 1: the database is down" in problem(gateway))
    bus.send("good", b"2")
    eventually(lambda: calls(daemons))
    gateway.kill()
    (daemons.root / "mended").touch()
    gateway.start()
    eventually(lambda: {event["name"] for _, event in calls(daemons)} == {"good", "bad"})
    eventually(lambda: not problem(gateway))


def test_a_hook_that_hangs_is_stopped_with_its_children_and_given_up_in_the_end(daemons):
    script = (
        "import subprocess, sys\n"
        "child = subprocess.Popen(['sleep', '100'])\n"
        "print(child.pid, file=open(sys.argv[0] + '.children', 'a'), flush=True)\n"
        "child.wait()"
    )
    gateway, bus = hooked(daemons, script, more='hook_timeout = "1.5s"\nhook_attempts = 2')
    bus.send("file", b"1")
    eventually(lambda: "given up after 2 attempts: it was stopped" in problem(gateway))
    assert "given up" in succeed("status", *gateway.state)
    (listed,) = gateway.ask("status")["all_problems"]
    assert f"file: {problem(gateway)}" == f"{listed['cause']}; {listed['cure']}"
    assert (listed["kind"], problem(gateway) in gateway.log) == ("hook", True)
    assert gateway.ask("status")["problems"] == [listed]
    assert "hook retry --failed" in packmule("doctor", *gateway.state).stdout
    children = (daemons.root / "hook.py.children").read_text().split()
    assert children
    for stat in (Path(f"/proc/{pid}/stat") for pid in children):
        assert not stat.exists() or " Z " in stat.read_text()


def test_a_retry_that_hangs_makes_way_for_a_new_file(daemons):
    script = (
        "import pathlib, sys, time\n"
        "tries = pathlib.Path(sys.argv[0] + '.tries')\n"
        "if 'bad' in sys.argv[1].rpartition('/')[2]:\n"
        "    tries.open('a', buffering=1).write('\\n')\n"
        "    time.sleep(100) if tries.stat().st_size > 1 else sys.exit(1)"
    )
    gateway, bus = hooked(daemons, script, more='hook_timeout = "20s"')
    bus.send("bad", b"1")
    tries = daemons.root / "hook.py.tries"
    eventually(lambda: tries.exists() and tries.stat().st_size > 1)
    bus.send("good", b"2")
    eventually(lambda: gateway.ask("deliveries")["deliveries"][-1]["hook"] == "ok")
    assert "was stopped to let a new file go first" in gateway.log


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ('"cp {path} /tmp"', "no shell is used"),
        ('["/no/such/program"]', "is not a program that can be run"),
        ('["true", "{pth}"]', "did you mean 'path'"),
    ],
)
def test_a_hook_that_cannot_work_is_refused_at_the_start(daemons, setting, message):
    daemons.gateway.folder.config.write_text(f"hook = {setting}")
    assert message in fail("gateway", *daemons.gateway.state, *LOOPBACK_ONLY)
