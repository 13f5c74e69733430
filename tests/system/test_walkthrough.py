"""The manual's rehearsals, command for command."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from tests.rig import need
from tests.world import files_in

PROJECT = Path(__file__).parents[2]


def rehearse(rig, tmp_path, page, before=""):
    """Run the page's commands on a host of their own. Returns what they print."""
    text = (PROJECT / "docs" / page).read_text()
    script = before + "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    (tmp_path / "examples").symlink_to(PROJECT / "examples")
    with (output := tmp_path / "said").open("w") as file:
        shell = subprocess.Popen(
            [*rig.host().enter, "bash", "-e", "-c", script],
            cwd=tmp_path,
            env={"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"},
            stdout=file,
            start_new_session=True,
        )
    rig.callback(os.killpg, shell.pid, signal.SIGKILL)
    assert shell.wait(170) == 0
    return output.read_text()


def test_the_walk_through_does_what_it_says(rig, tmp_path):
    said = rehearse(rig, tmp_path, "walkthrough.md")
    expected = {"cam-07/fox.txt": b"a fox\n", "cam-07/owl.txt": b"an owl\n"}
    assert files_in(tmp_path / "rehearsal/inbox") == expected
    assert len(re.findall(r"^cam-\d\d +never", said, re.MULTILINE)) == 29
    assert re.search(r"deadline\b.*8d.*applied", said)


def test_the_solar_recorder_does_what_it_says(rig, tmp_path):
    broker = need("mosquitto", "mosquitto_sub", "curl")
    said = rehearse(rig, tmp_path, "recorder.md", f"{broker} 2>/dev/null &\n")
    arrived = files_in(tmp_path / "solar/inbox/wren")
    assert b" sensors/rain 0.4\n" in arrived.pop("sensors.log")
    assert arrived == {"0500.wav": b"an owl\n", "birds.csv": b"05:00,tawny owl\n"}
    assert "Met nobody." in said and "battery_v reached 11.6" in said
    sizes = [int(size) for size in re.findall(r"(\d+) \S+\.mule$", said, re.MULTILINE)]
    assert len(sizes) == 6 and max(sizes[2:4]) < 5000
    print(said)
