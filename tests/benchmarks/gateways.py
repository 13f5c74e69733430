"""What gateways can take. Parts: crowd, broker, growth."""

import concurrent.futures
import hashlib
import os
import statistics
import subprocess
import sys
import time

from tests.benchmarks.scoring import Bench
from tests.broker import Broker
from tests.daemons import Daemons, eventually
from tests.rig import peak_mebibytes, processor_s

AGENTS, EACH_BYTES = 100, 20_000_000
LARGE_BYTES = 256 << 20


def fleet(bench):
    return bench.rig.enter_context(Daemons(bench.path(), show_logs=False))


def crowd(bench):
    """All dial at once, each with a large file and ten small ones. Page and broker are on."""
    daemons, block = fleet(bench), os.urandom(EACH_BYTES)
    broker = bench.rig.enter_context(Broker(bench.path())).start()
    gateway = daemons.gateway.start()
    gateway.stop()
    agents = [daemons.device(f"agent-{n}") for n in range(AGENTS)]
    for agent in agents:
        agent.folder.config.write_text(
            f'listen = "127.0.0.1:0"\ndiscovery = false\npeers = "{gateway.address}"'
        )
    for share in (agents[n::4] for n in range(4)):  # four processes, as the emulator would use
        command = [sys.executable, "-m", "agent.emulation.host", *(a.folder.path for a in share)]
        host = bench.rig.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE))
        bench.rig.callback(host.terminate)
    eventually(lambda: all(agent.folder.socket.exists() for agent in agents))
    sent = {
        daemons.inbox / agent.folder.path.name / str(n): agent.send(str(n), data)["sha256"]
        for agent in agents
        for n, data in enumerate([block, *(os.urandom(5000) for _ in range(10))])
    }
    heard = broker.subscribe()
    gateway.start("--listen", gateway.address, "--http", "0", *broker.option)
    began_s, most = time.monotonic(), 0
    while gateway.states().count("delivered") < len(sent) and time.monotonic() < began_s + 600:
        most = max(most, sum(peer["connected"] for peer in gateway.ask("peers")["peers"]))
        time.sleep(1)
    print(f"{AGENTS} agents, {len(sent)} files: {time.monotonic() - began_s:.0f} s")
    bench.at_least("  connected at once", most, AGENTS)
    whole = sum(p.exists() and hashlib.sha256(p.read_bytes()).hexdigest() == sent[p] for p in sent)
    bench.at_most("  files lost", len(sent) - whole, 0)
    eventually(lambda: len({event["id"] for event in heard.events("delivered")}) == whole)
    bench.at_most("  MiB of the gateway", peak_mebibytes(gateway.process), 300)


def route(bench, broker):
    """A fleet with a bus in contact; with a broker, the bus meets only an edge."""
    daemons = fleet(bench)
    entry = daemons.gateway
    if broker:
        broker.admit(entry).start()
        entry = broker.admit(daemons.edge("edge")).start()
        eventually(lambda: entry.sees("gateway"))
    else:
        entry.start()
    bus = daemons.device("bus").start("--peer", entry.address)
    eventually(lambda: bus.sees(entry.folder.path.name))
    return daemons


def deliver(daemons, data, count=1):
    """Seconds from handing the files over until the last is in the inbox."""
    began_s, names = time.monotonic(), [os.urandom(8).hex() for _ in range(count)]
    for name in names:
        daemons.all[-1].send(name, data)
    for path in (daemons.inbox / "bus" / name for name in names):
        eventually(path.exists, 300)
        path.unlink()
    return time.monotonic() - began_s


def secure_broker(bench):
    return bench.rig.enter_context(Broker(bench.path())).secure("gateway", "edge").start()


def broker(bench):
    """256 MiB, with the deployed configuration: TLS, passwords and ACLs."""
    routes, data = (route(bench, None), route(bench, secure_broker(bench))), os.urandom(LARGE_BYTES)
    times = [[deliver(each, data) for each in routes] for _ in range(5)]
    direct, bridged = (LARGE_BYTES / 1e6 / statistics.median(t) for t in zip(*times, strict=True))
    bench.show("From send to the inbox", {"direct": direct, "edge and broker": bridged}, "MB/s")
    bench.at_least("  of half the direct speed or 40 MB/s", bridged / min(direct / 2, 40), 1)


def growth(bench):
    """Two fleets share a broker. Processor time says how many collectors one broker can feed."""
    shared, block = secure_broker(bench), os.urandom(LARGE_BYTES)
    fleets = [route(bench, shared) for _ in range(2)]
    roles = {
        "collector": [daemons.gateway.process for daemons in fleets],
        "edge": [daemons.all[1].process for daemons in fleets],
        "broker": [shared.process],
    }
    loads = (
        ("a GB", block, 3, 6 * LARGE_BYTES / 1e9),
        ("1,000 small files", block[:2000], 1000, 2),
    )
    for what, data, count, units in loads:
        before_s = {role: sum(map(processor_s, each)) for role, each in roles.items()}
        with concurrent.futures.ThreadPoolExecutor() as pool:
            list(pool.map(deliver, fleets, [data] * 2, [count] * 2))
        used_s = {
            r: (sum(map(processor_s, each)) - before_s[r]) / units for r, each in roles.items()
        }
        bench.show(f"Processor time for {what}", used_s, "s")


if __name__ == "__main__":
    Bench.run(crowd, broker, growth)
