"""Real agents and the simulator, on one trace and one workload."""

import itertools
import json
import random
import sys
import tempfile
from pathlib import Path

from agent.emulation.schedule import Window, drawn
from tests.daemons import succeed

TARGET_POINTS = 10
FLEETS = {  # nodes, items, emulated speed and policies
    "small": (12, 60, (), ("adaptive", "distributed", "heuristic", "epidemic")),
    "large": (200, 200, ("--speed", "20"), ("adaptive",)),
}
HOUR = 3600


def write_scenario(folder, nodes, count):
    """Half of the devices meet the gateway, and each meets about four others."""
    chance, span = random.Random(1), Window(0, 26 * HOUR)
    devices = [f"d{n}" for n in range(nodes - 1)]
    pairs = [pair for pair in itertools.combinations(devices, 2) if chance.random() < 4.2 / nodes]
    pairs += [(device, "gateway") for device in devices[::2]]
    contacts = [
        f"{a},{b},{window.start_s:.0f},{window.end_s:.0f}"
        for a, b in pairs
        for window in drawn(chance.uniform(1000, 2500), 2.5, 60, span, chance)
    ]
    items = [
        f"{chance.choice(devices)},{24 * HOUR + chance.randrange(HOUR)},"
        f"{chance.randrange(300_000, 2_500_000)},{chance.randrange(1200, HOUR)}"
        for _ in range(count)
    ]
    (folder / "trace.csv").write_text("\n".join(["a,b,start,end", *contacts]))
    (folder / "items.csv").write_text("\n".join(["source,time,size,deadline", *items]))


def agrees(nodes, count, speed, policies):
    worst_points = 0
    with tempfile.TemporaryDirectory() as folder:
        write_scenario(Path(folder), nodes, count)
        print(f"{nodes} nodes, {count} items, on time")
        for policy in policies:
            shared = ["--workload", "items.csv", "--rate", "240kbit", "--policy", policy, "--json"]
            (simulated,) = json.loads(succeed("simulate", "trace.csv", *shared, cwd=folder))[
                "results"
            ]
            real = json.loads(
                succeed("emulate", "--trace", "trace.csv", *shared, *speed, cwd=folder)
            )
            points = 100 * abs(simulated["delivered"] - real["on_time"]) / count
            pairs = zip(simulated["items"], real["items"], strict=True)
            alike = sum(one["delivered"] == other["on_time"] for one, other in pairs)
            print(
                f"{policy:12} simulator {simulated['delivered']}, real agents {real['on_time']}: "
                f"{points:.1f} points apart; {alike} items with the same fate"
            )
            worst_points = max(worst_points, points)
    return worst_points <= TARGET_POINTS


if __name__ == "__main__":
    outcomes = [agrees(*FLEETS[name]) for name in sys.argv[1:] or FLEETS]
    sys.exit(0 if all(outcomes) else 1)
