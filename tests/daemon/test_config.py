import re
from pathlib import Path

import pytest

from agent.base.errors import PackmuleError
from agent.config import config_file
from agent.config.settings import Config

TEXT = 'quota = "2GB"\npeers = ["10.0.0.5", "[fe80::1%wlan0]:9"]\ninbox = "reçus"\n'


def load(tmp_path, data):
    (tmp_path / "config.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return config_file.load(tmp_path / "config.toml", required=True)


def test_no_file_means_the_defaults(tmp_path):
    assert config_file.load(tmp_path / "absent.toml", required=False) == Config()
    with pytest.raises(PackmuleError, match=r"absent\.toml: No such file"):
        config_file.load(tmp_path / "absent.toml", required=True)


@pytest.mark.parametrize(
    "data",
    [
        TEXT,
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode("utf-16"),
        TEXT.encode("utf-16-be"),
        "# réglages\n".encode("cp1252") + TEXT.encode(),
        TEXT.replace(" = ", "\u00a0=\u00a0"),
        TEXT.replace("quota", "Quota").replace("2GB", "2 gb"),
    ],
)
def test_a_file_reads_however_it_was_saved(tmp_path, data):
    loaded = load(tmp_path, data)
    assert loaded.quotas(is_gateway=False) == (2 * 10**9, 10**9)
    assert loaded.peers == (("10.0.0.5", 7447), ("fe80::1%wlan0", 9))
    assert loaded.inbox == tmp_path / "reçus"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("qouta = 5", "unknown key 'qouta'; did you mean 'quota'?"),
        ('quota = "lots"', "quota: 'lots' is not a size"),
        ("quota = 5\nQUOTA = 6", "given twice"),
        ("quota = 2GB", "line 1"),
        ('discovery = "maybe"', "discovery: expected true or false"),
        ('policy = "best"', "choose from adaptive, individual, distributed"),
        ('peers = ["host:99999"]', "is not an address"),
        ("peers = [7447]", "needs a host and a port"),
        ('heartbeat = "3s"', "timeout must be at least twice heartbeat"),
        (TEXT.encode("latin-1"), "line 3: not UTF-8"),
        pytest.param("#" * (5 << 20), "over 4 MiB", id="huge"),
    ],
)
def test_a_mistake_is_named(tmp_path, data, message):
    with pytest.raises(PackmuleError, match=re.escape(message)):
        load(tmp_path, data)


def test_every_key_is_documented():
    page = (Path(__file__).parents[2] / "docs/configuration.md").read_text().partition("\n## ")[0]
    assert set(re.findall(r"^\| `([a-z_]+)` \|", page, re.MULTILINE)) == set(config_file.KEYS)
