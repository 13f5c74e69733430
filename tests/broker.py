"""A real mosquitto on loopback, and its own subscriber."""

import contextlib
import json
import shlex
import shutil
import signal
import socket
import subprocess
from pathlib import Path

from tests.daemons import eventually
from tests.rig import need

DEPLOY = Path(__file__).parents[1] / "deploy/mosquitto"
EVERYTHING = "topic readwrite #\n"


class Broker(contextlib.ExitStack):
    def __init__(self, root):
        super().__init__()
        self._program, self.root, self.process = need("mosquitto"), root, None
        root.mkdir()
        # Bound and never listening, so that no other test is given the port during a restart.
        holder = self.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        self.port = holder.getsockname()[1]
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.option = ("--mqtt", self.url)
        (root / "acl").write_text(EVERYTHING)
        self.configure(f"listener {self.port} 127.0.0.1\nallow_anonymous true\nacl_file {root}/acl")
        self.callback(self.kill)

    def configure(self, text):
        # As root it would become a user that cannot read the test's folder.
        (self.root / "conf").write_text(f"{text}\nuser root\nlog_type all\n")

    def secure(self, *users):
        """The configuration in deploy/. Each user's password is their name backwards."""
        need("openssl")
        root = self.root
        (root / "certs").mkdir()
        subprocess.run(
            shlex.split(
                "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=b "
                "-addext subjectAltName=IP:127.0.0.1 -keyout broker.key -out broker.crt"
            ),
            cwd=root / "certs",
            check=True,
            capture_output=True,
        )
        (passwords := root / "packmule.passwd").write_text(
            "".join(f"{u}:{u[::-1]}\n" for u in users)
        )
        subprocess.run(["mosquitto_passwd", "-U", passwords], check=True)
        shutil.copy(DEPLOY / "packmule.acl", root)
        text = (DEPLOY / "packmule.conf").read_text().replace("/etc/mosquitto", str(root))
        text = text.replace("listener 8883", f"listener {self.port} 127.0.0.1")
        self.configure(f"{text}persistence true\npersistence_location {root}/")
        self.url, self.certificate = f"mqtts://127.0.0.1:{self.port}", root / "certs/broker.crt"
        self.option = ("--mqtt", self.url)
        return self

    def admit(self, daemon):
        (daemon.folder.path / "password").write_text(daemon.folder.path.name[::-1] + "\r\n")
        daemon.folder.config.write_text(
            f'mqtt = "{self.url}"\nmqtt_ca_file = "{self.certificate}"\n'
            'mqtt_password_file = "password"\n'
        )
        return daemon

    def also(self, *lines):
        with (self.root / "conf").open("a") as conf:
            conf.writelines(f"{line}\n" for line in lines)
        return self

    def start(self):
        with (self.root / "log").open("w") as log:
            self.process = subprocess.Popen([self._program, "-c", self.root / "conf"], stderr=log)
        eventually(lambda: " running" in self.log or self.process.poll() is not None)
        assert self.process.poll() is None, self.log
        return self

    @property
    def log(self):
        return (self.root / "log").read_text()

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def set_acl(self, text):
        (self.root / "acl").write_text(text)
        if self.process:
            self.process.send_signal(signal.SIGHUP)

    def subscribe(self, *arguments, topic="packmule/v1/events/#"):
        command = ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(self.port), "-q", "1", "-t", topic]
        return self.follow([*command, *arguments])

    def follow(self, command):
        """Run a subscriber. It comes back by itself after a restart."""
        need("mosquitto_sub")
        before = self.log.count("Sending SUBACK")
        subscriber = Subscriber(self.root / f"heard-{len(list(self.root.iterdir()))}")
        with subscriber.path.open("w") as output:
            process = subprocess.Popen(command, stdout=output)
        self.callback(process.wait)
        self.callback(process.kill)
        eventually(lambda: self.log.count("Sending SUBACK") > before)
        return subscriber


def certify(folder, name, *extensions, by=None):
    """A certificate and its key, with no extension but those given."""
    need("openssl")
    command = ["openssl", "req", "-x509", "-config", "/dev/null", "-subj", f"/CN={name}", "-nodes"]
    command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    command += ["-keyout", f"{name}.key", "-out", f"{name}.crt"]
    command += [word for each in extensions for word in ("-addext", each)]
    command += ["-CA", f"{by}.crt", "-CAkey", f"{by}.key"] if by else []
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder / f"{name}.crt", folder / f"{name}.key"


class Subscriber:
    def __init__(self, path):
        self.path = path

    def events(self, *kinds):
        lines = self.path.read_text().split("\n")[:-1]
        events = [json.loads(line[line.index("{") :]) for line in lines]
        return [event for event in events if event["event"] in kinds]
