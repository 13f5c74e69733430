"""Log a sensor, and send its readings to the gateway in batches.

Run it beside a running agent:  python examples/sensor_logger.py --every 1 --batch 5 --batches 2
"""

import argparse
import asyncio
import itertools
import os
import sys
import time

from packmule import AsyncClient, NotDeliveredError, NotRunningError, PackmuleError


def read_sensor() -> float:
    """The load average, which every host has. Put your own sensor here."""
    return os.getloadavg()[0]


async def deliver(client: AsyncClient, name: str, data: bytes) -> None:
    while True:
        try:
            item = await client.send(data, name=name, deadline="6h")
            break
        except NotRunningError:  # it may be restarting
            await asyncio.sleep(5)
    print(f"{name} is queued", flush=True)
    try:
        item = await client.wait(item)
        print(f"{name} arrived, brought by {', '.join(item.carriers)}", flush=True)
    except NotDeliveredError as error:
        print(error, flush=True)


async def log(every_s: float, batch: int, batches: int | None) -> None:
    async with AsyncClient() as client, asyncio.TaskGroup() as tasks:
        for _ in itertools.islice(itertools.count(), batches):
            rows = ["time,load"]
            for _ in range(batch):
                rows.append(f"{time.time():.0f},{read_sensor():.2f}")
                await asyncio.sleep(every_s)
            name = time.strftime("load/%Y-%m-%d/%H%M%S.csv")
            data = "\n".join([*rows, ""]).encode()
            tasks.create_task(deliver(client, name, data))  # logging goes on meanwhile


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
