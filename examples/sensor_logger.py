"""Log a sensor, and send its readings to the gateway in batches.

Run it beside a running agent:  python examples/sensor_logger.py --every 1 --batch 5 --batches 2
"""

import argparse
import asyncio
import itertools
import os
import sys
import time

from agent.api import AsyncClient, Item, PackmuleError


def read_sensor() -> float:
    """The load average, which every host has. Put your own sensor here."""
    return os.getloadavg()[0]


async def announce(client: AsyncClient, item: Item) -> None:
    delivered = await client.wait(item)
    print(f"{delivered.name} arrived, brought by {', '.join(delivered.carriers)}", flush=True)


async def log(every_s: float, batch: int, batches: int | None) -> None:
    async with AsyncClient() as client, asyncio.TaskGroup() as receipts:
        for _ in itertools.islice(itertools.count(), batches):
            rows = ["time,load"]
            for _ in range(batch):
                rows.append(f"{time.time():.0f},{read_sensor():.2f}")
                await asyncio.sleep(every_s)
            name = time.strftime("load/%Y-%m-%d/%H%M%S.csv")
            item = await client.send("\n".join([*rows, ""]).encode(), name=name, deadline="6h")
            print(f"{item.name} is queued", flush=True)
            receipts.create_task(announce(client, item))  # logging goes on meanwhile


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=float, default=10, help="seconds between readings")
    parser.add_argument("--batch", type=int, default=60, help="readings in a file")
    parser.add_argument("--batches", type=int, help="stop after this many files")
    arguments = parser.parse_args()
    try:
        asyncio.run(log(arguments.every, arguments.batch, arguments.batches))
    except* PackmuleError as errors:
        sys.exit(str(errors.exceptions[0]))
