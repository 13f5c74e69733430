"""How many days of a fleet the season test simulates in a second of one core, judge included."""

from tests.season.launch import require_kernel

require_kernel("tests.benchmarks.season")

from tests.benchmarks.scoring import Bench  # noqa: E402
from tests.season import running  # noqa: E402
from tests.season.plan import DAY, Plan  # noqa: E402


def measure(title, features, devices, days, sessions):
    """Each device is visited daily. The days of recovery at the end take time, but do not count."""
    plan = Plan(1, frozenset({"plain", *features}), devices, days, DAY, sessions, share=1.0)
    (result,) = running.run_all([plan])
    assert not result.findings, result.findings
    what = f"{title}: {result.nodes} nodes, {result.files / days:.0f} files a day, {days} days"
    return what, days / result.processor_s


def usual(bench):
    for title, features, devices in [
        ("A stick", ["sticks", "outbox_delete"], 9),
        ("A stick, and devices that sleep", ["sticks", "outbox_delete", "sleep"], 9),
        ("A stick, and outboxes that keep their files", ["sticks"], 9),
        ("Relays", ["relays", "outbox_delete"], 7),
    ]:
        bench.at_least(*measure(title, features, devices, 60, 6 if devices == 9 else 7), 1)


def tenfold(bench):
    what, days_per_s = measure("A stick", ["sticks", "outbox_delete"], 99, 10, 5)
    print(f"{what}: {days_per_s:.3g}")


Bench.run(usual, tenfold)
