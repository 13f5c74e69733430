"""Brings a radio in range, and prints the seconds until a file is in the inbox.

usage: arrival.py GROUP_FILE NEAR_MASK FAR_MASK FILE SECONDS_IN_RANGE
If the time runs out first, the radio goes out of range again, and the file gets a little longer.
"""

import os
import sys
import time
from pathlib import Path

group, near, far, file, in_range_s = sys.argv[1:]


def wait(most_s):
    while not os.path.exists(file) and time.monotonic() - began_s < most_s:
        time.sleep(0.02)
    return os.path.exists(file)


assert not os.path.exists(file), "it came while the radio was out of range"
began_s = time.monotonic()
Path(group).write_text(near)
if not wait(float(in_range_s)):
    Path(group).write_text(far)
print(time.monotonic() - began_s if wait(float(in_range_s) + 10) else "inf")
