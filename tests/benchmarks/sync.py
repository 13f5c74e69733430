"""How long `sync` keeps a device awake beyond its look, and beyond the last byte that it moves."""

import sys
import tempfile
import time
from pathlib import Path

from tests.daemons import Daemons, eventually, interruptible, packmule
from tests.world import content

LOOK_S, MOST_S, FILE_BYTES = 4, 2.0, 100_000
SETTINGS = 'outbox = "out"\ndiscovery = false\nlisten = "127.0.0.1:0"\npolicy = "epidemic"\n'


def measure(daemons, files, has_daemon):
    relay, device = daemons.device("relay").start(), daemons.device("recorder")
    device.folder.config.write_text(f'{SETTINGS}peers = ["{relay.address}"]')
    (outbox := device.folder.path / "out").mkdir()
    if has_daemon:
        device.start()
    for number in range(files):
        (outbox / f"{number}.wav").write_bytes(content(FILE_BYTES, number))
    sync = interruptible("sync", *device.state, "--look", "1m")
    eventually(lambda: relay.ask("status", ids=[])["carried_bytes"] >= files * FILE_BYTES)
    last_byte_s = time.monotonic()
    assert sync.wait() == 0
    with_relay_s = time.monotonic() - last_byte_s
    relay.stop()
    began_s = time.monotonic()
    assert packmule("sync", *device.state, "--look", LOOK_S).returncode == 3
    return time.monotonic() - began_s - LOOK_S, with_relay_s


def main():
    worst_s = 0.0
    for files in (20, 200):
        for has_daemon in (True, False):
            with tempfile.TemporaryDirectory() as root, Daemons(Path(root), False) as daemons:
                alone_s, with_relay_s = measure(daemons, files, has_daemon)
            print(
                f"{files} files, with {'a' if has_daemon else 'no'} daemon: {alone_s:.1f} s after "
                f"the look alone, and {with_relay_s:.1f} s after the last byte to a relay"
            )
            worst_s = max(worst_s, alone_s, with_relay_s)
    sys.exit(worst_s > MOST_S)


if __name__ == "__main__":
    main()
