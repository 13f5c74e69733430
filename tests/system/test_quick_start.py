"""The README's quick start, word for word, on two hosts."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from agent.emulation.netns import Wire
from tests.daemons import eventually
from tests.rig import need_mounts
from tests.world import content

README = Path(__file__).parents[2] / "README.md"


def test_it_delivers_the_file_where_it_says(rig, tmp_path):
    need_mounts()
    section = README.read_text().partition("## Quick start")[2].partition("\n## ")[0]
    scripts = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)
    wire, homes = Wire("air", *rig.hosts(2), "10.77.6"), (tmp_path / "office", tmp_path / "field")
    wire.set_state(up=True)

    def shell(number):
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        # /var/lib is hidden, so that a Packmule service on the machine itself is left alone.
        command = [
            "unshare",
            "--mount",
            "sh",
            "-c",
            'mount -t tmpfs none /var/lib && exec "$@"',
            "-",
        ]
        process = subprocess.Popen(
            [*wire.ends[number].enter, *command, "bash", "-e", "-c", scripts[number]],
            cwd=homes[number],
            env={"HOME": str(homes[number]), "PATH": path},
            start_new_session=True,
        )
        rig.callback(process.wait)
        rig.callback(os.killpg, process.pid, signal.SIGKILL)
        return process

    for home in homes:
        home.mkdir()
    (homes[1] / "survey.zip").write_bytes(data := content(2_000_000))
    shell(0)
    shutil.copy(eventually(lambda: next(homes[0].glob("*.invite"), None)), homes[1])
    assert shell(1).wait(60) == 0
    assert (homes[0] / re.search(r"appears as `~/(\S+)`", section)[1]).read_bytes() == data
