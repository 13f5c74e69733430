"""Asks a daemon, in far less time than the command line takes under emulation.

usage: ask.py STATE_FOLDER COMMAND      or: ask.py STATE_FOLDER send FILE
"""

import json
import sys
from pathlib import Path

from agent.api.client import MAX_CHUNK_BYTES, ControlConnection
from agent.host.state_folder import StateFolder

with ControlConnection(StateFolder(Path(sys.argv[1]))) as daemon:
    if sys.argv[2] == "send":
        data = (file := Path(sys.argv[3])).read_bytes()
        chunks = (data[at : at + MAX_CHUNK_BYTES] for at in range(0, len(data), MAX_CHUNK_BYTES))
        daemon.send(file.name, chunks, len(data), None)
    else:
        print(json.dumps(daemon.request(sys.argv[2])))
