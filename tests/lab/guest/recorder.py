"""Puts files in the outbox, and a line for each in a log. The host is told once both are durable.

A file's name gives its size and its bytes. It waits while many files do, or the slow machine would
spend each boot on its backlog, and no cut would find it delivering.
"""

import os
import random
import time
from pathlib import Path

OUTBOX = Path("/media/outbox/files")
MOST_WAITING = 12


def content_of(name):
    chance = random.Random(name)
    return chance.randbytes(chance.choice([500, 4000, 4000, 60_000, 400_000]))


def add(path, data):
    with path.open("ab") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


if __name__ == "__main__":
    while not OUTBOX.exists():
        time.sleep(1)
    folder = os.open(OUTBOX, os.O_RDONLY)
    with open("/dev/ttyS1", "w") as host:
        while True:
            while sum(not name.startswith(".") for name in os.listdir(OUTBOX)) > MOST_WAITING:
                time.sleep(0.5)
            name = f"{random.getrandbits(48):012x}.wav"
            add(unfinished := OUTBOX / f".{name}", content_of(name))
            add(unfinished.rename(OUTBOX / name), b"")  # FAT needs a sync under the new name
            add(OUTBOX / "recorder.log", f"{name}\n".encode())
            os.fsync(folder)
            print("", name, file=host, flush=True)
            time.sleep(random.choice([0, 0, 2, 5]))
