"""Who can reach the status page, between real hosts."""

import subprocess
import sys

from agent.emulation.netns import Wire

GET = """
import http.client, sys
host, path, *token = sys.argv[1:]
connection = http.client.HTTPConnection(host, 7448)
headers = {"Host": "localhost"} | {"Authorization": f"Bearer {each}" for each in token}
try:
    connection.request("GET", path, headers=headers)
    print(connection.getresponse().status)
except ConnectionRefusedError:
    print("refused")
"""


def get(host, *arguments):
    command = [*host.enter, sys.executable, "-c", GET, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def test_it_is_on_loopback_by_default_and_needs_the_token_anywhere_else(rig, daemons):
    wire, gateway = Wire("lan", *rig.hosts(2), "10.77.9"), daemons.gateway
    wire.set_state(up=True)
    office, phone = wire.ends
    gateway.role = ("gateway",)
    gateway.start(namespace=office)
    assert (get(office, "127.0.0.1", "/"), get(phone, "10.77.9.1", "/")) == ("200", "refused")
    gateway.stop()
    gateway.start("--http", "0.0.0.0", namespace=office)
    token = gateway.folder.http_token.read_text().strip()
    for path in ("/", "/metrics", "/api/v1/overview"):
        answers = [get(phone, "10.77.9.1", path, *given) for given in ((), [token[1:]], [token])]
        assert answers == ["401", "401", "200"]
    assert get(phone, "10.77.9.1", "/healthz") == "200"
    assert token not in gateway.log
