"""What an agent costs: memory, and processor and disk while idle. Parts: memory, idle."""

import itertools
import os
import time
from pathlib import Path

from agent.api.client import ControlConnection
from agent.emulation.netns import Wire
from tests.benchmarks.scoring import Bench
from tests.daemons import Daemons, eventually
from tests.rig import peak_mebibytes

PEERS, IDLE_S = 10, 320  # long enough to take in a periodic write


def memory(bench):
    """The first relay is lost, so every byte crosses as a repair symbol: the dearest way."""
    block, peaks = os.urandom(10**6), {}
    for megabytes in (500, 5000):
        with Daemons(bench.path(), show_logs=False) as daemons:
            gateway, source = daemons.gateway.start(), daemons.device("source").start()
            with ControlConnection(source.folder) as client:
                client.send("large", itertools.repeat(block, megabytes), megabytes * 10**6, None)
            lost = daemons.device("lost").start("--peer", gateway.address)
            eventually(lambda lost=lost: lost.sees("gateway"))
            lost.stop()
            lost.start("--peer", source.address)
            eventually(
                lambda s=source, m=megabytes: (
                    s.ask("status")["items"][0]["handed_bytes"] > m * 500_000
                ),
                600,
            )
            lost.kill()
            relay = daemons.device("relay").start(
                "--peer", gateway.address, "--peer", source.address
            )
            eventually(lambda s=source: s.states() == ["delivered"] or time.sleep(0.5), 900)
            nodes = {"source": source, "relay": relay, "gateway": gateway}
            peaks[megabytes] = {name: peak_mebibytes(node.process) for name, node in nodes.items()}
        bench.show(f"Peak memory moving {megabytes} MB", peaks[megabytes], "MiB")
    small, large = (max(each["source"], each["relay"]) for each in peaks.values())
    bench.at_most("  MiB of an agent, for 5 GB", large, 130)
    bench.at_most("  of that for 500 MB", large / small, 1.1)


def idle(bench):
    """Eleven nodes on one bridge, with IPv4, IPv6 and discovery."""
    hub, daemons = bench.rig.host(), bench.rig.enter_context(Daemons(bench.path(), show_logs=False))
    hub.run("ip link add bridge0 up type bridge mcast_snooping 0")
    nodes = [*(daemons.device(f"agent-{n}") for n in range(PEERS)), daemons.gateway]
    for number, node in enumerate(nodes, 1):
        wire = Wire(f"air{number}", host := bench.rig.host(), hub)
        hub.run(f"ip link set air{number} master bridge0")
        host.run(f"ip address add 10.88.0.{number}/24 dev air{number}")
        wire.set_state(up=True)
        node.start(namespace=host)
    agent = nodes[0]
    eventually(lambda: sum(peer["connected"] for peer in agent.ask("peers")["peers"]) == PEERS)
    time.sleep(5)
    proc = Path(f"/proc/{agent.process.pid}")

    def used_s():
        return sum(int(f.read_text().split()[0]) for f in proc.glob("task/*/schedstat")) / 1e9

    def written():
        return (proc / "io").read_text().partition("\nwrite_bytes:")[2].split()[0]

    idle_s = int(os.environ.get("IDLE_S", IDLE_S))
    before_s, counts = used_s(), [time.sleep(1) or written() for _ in range(idle_s)]
    bench.at_most(
        f"Percent of a core, idle with {PEERS} peers", 100 * (used_s() - before_s) / idle_s, 1
    )
    bench.at_most("Seconds in a minute with a disk write", (len(set(counts)) - 1) * 60 / idle_s, 1)
    bench.at_most("MiB of an idle agent", peak_mebibytes(agent.process), 75)


if __name__ == "__main__":
    Bench.run(memory, idle)
