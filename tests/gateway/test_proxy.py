"""The status page behind a real nginx, and requests that only look local."""

import contextlib
import re
import socket
import ssl
import subprocess
from pathlib import Path

import pytest

from tests.daemons import eventually
from tests.rig import need

DOCS = (Path(__file__).parents[2] / "docs/monitoring.md").read_text()
HOSTS = ("localhost", "LOCALHOST:7448", "127.0.0.1", "[::1]", "gateway.example", None)
PATHS = ("/", "/metrics", "/api/v1/overview")
PASS_HOST = "proxy_set_header Host $http_host;"
AS_A_BROWSER = 'proxy_http_version 1.1; proxy_set_header Connection "";'


def documented(language):
    return re.search(f"```{language}\n(.*?)```", DOCS, re.DOTALL)[1]


def start(daemons, settings=""):
    """The gateway's port and its token."""
    daemons.gateway.folder.config.write_text(settings)
    url = daemons.gateway.start("--http", "0").ask("status", ids=[])["http"]
    return int(url.split(":")[2].strip("/")), daemons.gateway.folder.http_token.read_text().strip()


def answer(port, path, host, *headers, version=None, tls=None):
    """Only HTTP/1.0 may leave out the host."""
    version = version or ("1.1" if host else "1.0")
    lines = [f"GET {path} HTTP/{version}", *([f"Host: {host}"] if host else []), *headers]
    plain = socket.create_connection(("127.0.0.1", port), timeout=30)
    with tls.wrap_socket(plain, server_hostname="127.0.0.1") if tls else plain as connection:
        connection.sendall("\r\n".join([*lines, "", ""]).encode())
        return connection.recv(4096).decode(errors="replace")


def status(*arguments, **options):
    return int(answer(*arguments, **options).split()[1])


@contextlib.contextmanager
def nginx(root, server):
    """Yields the port that stands for PORT in the server's block."""
    with socket.socket() as holder:  # bound and never listening, so that no other test gets it
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        port, kinds = holder.getsockname()[1], "client_body proxy fastcgi uwsgi scgi"
        (root / "nginx.conf").write_text(
            f"daemon off; master_process off; pid {root}/pid; events {{}}\n"
            f"http {{ access_log {root}/access.log;\n"
            + "".join(f"{kind}_temp_path {root}/{kind};\n" for kind in kinds.split())
            + server.replace("PORT", f"127.0.0.1:{port}")
            + "}"
        )
        command = [need("nginx"), "-e", "stderr", "-p", root, "-c", root / "nginx.conf"]
        with subprocess.Popen(command) as process:
            try:
                eventually(lambda: (root / "pid").exists() or process.poll() is not None)
                assert process.poll() is None
                yield port
            finally:
                process.kill()


@pytest.mark.parametrize("setting_forgotten", [False, True])
def test_the_documented_proxy_lets_in_only_the_token(daemons, tmp_path, setting_forgotten):
    port, token = start(daemons, "" if setting_forgotten else documented("toml"))
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=gateway"
    make += " -addext subjectAltName=IP:127.0.0.1 -keyout gateway.key -out gateway.crt"
    subprocess.run([need("openssl"), *make.split()], cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.create_default_context(cafile=tmp_path / "gateway.crt")
    server = documented("nginx").replace("listen 443", "listen PORT")
    server = server.replace(":7448", f":{port}").replace("/etc/nginx", str(tmp_path))
    with nginx(tmp_path, server) as front:
        for host in HOSTS:
            assert {status(front, path, host, tls=tls) for path in PATHS} == {401}, host
            assert status(front, "/", host, f"Authorization: Bearer {token}", tls=tls) == 200
        assert status(front, "/healthz", "localhost", tls=tls) == 200
        signed_in = answer(front, f"/?token={token}", "gateway.example", tls=tls)
        cookie, flags = re.search(r"Set-Cookie: ([^;]*)(.*)", signed_in).groups()
        assert "Secure" in flags
        assert status(front, "/", "gateway.example", f"Cookie: {cookie}", tls=tls) == 200
    assert token not in (tmp_path / "access.log").read_text()


@pytest.mark.parametrize(
    ("directives", "settings"),
    [
        ("proxy_http_version 1.0; proxy_set_header Connection close;", ""),  # Host is 127.0.0.1
        (f"proxy_http_version 1.0; proxy_set_header Connection close; {PASS_HOST}", ""),
        (f"{AS_A_BROWSER} {PASS_HOST} proxy_set_header X-Real-IP $remote_addr;", ""),
        # Nothing gives these away.
        (AS_A_BROWSER, "http_require_token = true"),
        (f"{AS_A_BROWSER} {PASS_HOST}", "http_require_token = true"),
    ],
)
def test_other_proxies_let_in_only_the_token(daemons, tmp_path, directives, settings):
    port, token = start(daemons, settings)
    location = f"location / {{ proxy_pass http://127.0.0.1:{port}; {directives} }}"
    with nginx(tmp_path, f"server {{ listen PORT; {location} }}") as front:
        assert 200 not in {status(front, path, host) for path in PATHS for host in HOSTS}
        assert status(front, "/", "localhost", f"Authorization: Bearer {token}") == 200


def test_a_plain_local_request_needs_no_token_and_any_sign_of_a_proxy_does(daemons):
    port, _ = start(daemons)
    for host in HOSTS[:4]:
        assert {status(port, path, host) for path in PATHS} == {200}
    assert status(port, "/", "localhost", "Connection: close") == 200
    assert status(port, "/", "localhost", version="1.0") == 200
    assert status(port, "/", None) == 401
    for header in (
        "Forwarded: for=192.0.2.1",
        "via: 1.1 proxy",
        "X-Forwarded-For: 127.0.0.1",
        "X-Forwarded-For:",
        "x-forwarded-proto: https",
        "X-Real-IP: 192.0.2.1",
        "CF-Connecting-IP: 192.0.2.1",
        "True-Client-IP: 192.0.2.1",
        "X-Original-URL: /",
    ):
        assert status(port, "/", "localhost", header) == 401, header
