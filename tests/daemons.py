"""The real program, in real processes, driven through its command line."""

import json
import signal
import subprocess
import sys
import time

from agent.api.client import MAX_CHUNK_BYTES, ControlConnection, NotRunningError
from agent.host.state_folder import StateFolder
from agent.members import enrolment
from agent.security.certificates import DEVICE, EDGE

PACKMULE = (sys.executable, "-P", "-m", "agent")
GATEWAY = ("gateway", "--http", "off")  # a later --http overrides it
LOOPBACK_ONLY = ("--no-discovery", "--listen", "127.0.0.1:0")


def packmule(*arguments, **options):
    command = [*PACKMULE, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)


def succeed(*arguments, **options):
    result = packmule(*arguments, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def fail(*arguments, lines=1, **options):
    """The error, which must be a single line unless a progress bar comes before it."""
    result = packmule(*arguments, **options)
    assert result.returncode != 0
    assert len(result.stderr.splitlines()) == lines, result.stderr
    return result.stderr


def interruptible(*arguments):
    """A background job inherits an ignored SIGINT, so this one gets it back."""
    return subprocess.Popen(
        [*PACKMULE, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def eventually(condition, timeout_s=60, pause_s=0.03):
    give_up_at = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < give_up_at, "it never happened"
        time.sleep(pause_s)
    return result


class Daemon:
    def __init__(self, path, role):
        self._log_path = path.parent / f"{path.name}.log"
        self.folder, self.role = StateFolder(path), role
        self.state = ("--state", str(path))
        self.process = None

    def start(self, *arguments, **options):
        return self.launch(*arguments, **options).wait_until_up()

    def launch(self, *arguments, namespace=None, environment=None):
        """Only inside a namespace does it use discovery, or listen beyond loopback."""
        enter, network = (namespace.enter, ()) if namespace else ((), LOOPBACK_ONLY)
        with self._log_path.open("ab") as log:
            self.process = subprocess.Popen(
                [*enter, *PACKMULE, *self.role, *self.state, *network, *arguments],
                stdin=subprocess.DEVNULL,
                stderr=log,
                env=environment,
            )
        return self

    def wait_until_up(self):
        self.address = f"127.0.0.1:{eventually(self._port)}"
        return self

    def _port(self):
        assert self.process.poll() is None, self.log
        try:
            return self.ask("status", ids=[])["port"]
        except NotRunningError:
            return None

    @property
    def log(self):
        return self._log_path.read_text()

    def ask(self, command, **fields):
        with ControlConnection(self.folder) as client:
            return client.request(command, **fields)

    def send(self, name, data, deadline_s=None):
        chunks = (data[at : at + MAX_CHUNK_BYTES] for at in range(0, len(data), MAX_CHUNK_BYTES))
        with ControlConnection(self.folder) as client:
            return client.send(name, chunks, len(data), deadline_s)

    def json(self, *arguments, **options):
        return json.loads(succeed(*arguments, *self.state, "--json", **options))

    def states(self):
        return [item["state"] for item in self.ask("status")["items"]]

    def peer(self, name):
        return next((peer for peer in self.ask("peers")["peers"] if peer["name"] == name), {})

    def sees(self, name):
        return self.peer(name).get("connected", False)

    def stop(self):
        self.process.terminate()
        return self.process.wait(30)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()


class Daemons:
    def __init__(self, root, show_logs=True):
        self._show_logs = show_logs
        self.root, self.inbox = root, root / "inbox"
        self.gateway = Daemon(root / "gateway", (*GATEWAY, "--inbox", str(self.inbox)))
        self.all = [self.gateway]
        enrolment.init(self.gateway.folder, "gateway")

    def edge(self, name):
        return self.device(name, EDGE)

    def device(self, name, role=DEVICE):
        device = Daemon(self.root / name, GATEWAY if role == EDGE else ("agent",))
        enrolment.invite(self.gateway.folder, name, self.root / f"{name}.invite", role)
        enrolment.join(device.folder, self.root / f"{name}.invite")
        self.all.append(device)
        return device

    def __enter__(self):
        return self

    def __exit__(self, *_):
        started = [daemon for daemon in self.all if daemon.process]
        for daemon in started:
            daemon.kill()
            if self._show_logs or "Traceback" in daemon.log:  # pytest shows it if the test fails
                print(f"--- {daemon.folder.path.name}\n{daemon.log}")
        assert not any("Traceback" in daemon.log for daemon in started)
