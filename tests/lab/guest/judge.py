"""Waits for the daemons, and compares what they claim and what was recorded with the drives.

usage: judge.py FILE_OF_RECORDED_NAMES
"""

import json
import os
import re
import sys
import time
from pathlib import Path

sys.path.append("/opt/lab")
from recorder import OUTBOX, content_of

INBOX = Path("/media/inbox/files/device")
STATES = "/var/lib/packmule", "/srv/nodes/relay", "/srv/nodes/gateway"
NAME = r"[0-9a-f]{12}\.wav"
PATIENCE_S = 400


def status(state):
    from agent.api.client import ask
    from agent.base.errors import PackmuleError
    from agent.host.state_folder import StateFolder

    while True:
        try:
            return ask(StateFolder(Path(state)), "status")
        except PackmuleError:
            if time.monotonic() > give_up_s:
                raise
            time.sleep(2)


give_up_s = time.monotonic() + PATIENCE_S
made = re.findall(NAME, Path(sys.argv[1]).read_text())
items = [item for state in STATES for item in status(state)["items"]]
while not (OUTBOX.exists() and INBOX.parent.exists()):
    assert time.monotonic() < give_up_s, "a drive was not mounted"
    time.sleep(2)
claimed = {item["name"] for item in items if item["state"] == "delivered"} - {"recorder.log"}
# A file is deleted only after it has arrived, so the outbox is looked at first.
waiting = set(os.listdir(OUTBOX))
arrived = {path.name: path.read_bytes() for path in INBOX.glob("*.wav")}
logs = sorted(INBOX.glob("recorder*"))
lines = [name for log in logs for name in re.findall(NAME, log.read_text(errors="replace"))]
faults = {
    "false receipt": claimed - arrived.keys(),
    "lost": set(made) - waiting - arrived.keys(),
    "wrong bytes": {
        n for n, data in arrived.items() if data != content_of(re.sub(r" \(\d+\)", "", n))
    },
    "lines twice": {name for name in lines if lines.count(name) > 1},
}
recorded = set(made)
if [name for name in lines if name in recorded] != [name for name in made if name in set(lines)]:
    faults["lines out of order"] = {log.name for log in logs}
verdict = {
    "faults": [f"{kind}: {sorted(names)}" for kind, names in faults.items() if names],
    "recorded": len(made),
    "awaited": len(recorded - arrived.keys()) + len(recorded - set(lines)),
    "twice": sum("(" in name for name in arrived),
    "logs": len(logs),
}
print(json.dumps(verdict))
