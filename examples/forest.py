"""Prints a made-up trace for `packmule simulate`: three rangers visit thirty cameras each week."""

import random

HOUR, DAY = 3600, 86400
chance = random.Random(1)

print("a,b,start,end")
for week in range(12):
    for ranger in range(3):
        now = (7 * week + 2 * ranger) * DAY + 8 * HOUR
        cameras = [f"cam-{number:02}" for number in range(1 + ranger, 31, 3)]
        for stop in ("gateway", *cameras, "gateway"):
            print(f"ranger-{ranger + 1},{stop},{now},{now + chance.randint(120, 600)}")
            now += chance.randint(1200, 2400)
