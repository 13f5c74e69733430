"""Brokers with the limits and demands of hosted ones, played by a real mosquitto."""

import asyncio
import ssl
import subprocess

import aiomqtt
import pytest

from agent.base.address import parse_broker
from agent.base.errors import PackmuleError
from agent.config.settings import Config
from infra_gateway.mqtt import tls
from infra_gateway.mqtt.client import BrokerClient, BrokerRefusedError, connection_options
from infra_gateway.mqtt.tunnel import Tunnel
from tests.broker import certify
from tests.daemons import eventually
from tests.world import content


def options_for(broker, **settings):
    return connection_options(parse_broker(broker.url), Config(**settings), "gateway")


def tell(options, *messages):
    async def scenario():
        async with BrokerClient(**options) as client:
            return [await client.tell(*message) for message in messages]

    return asyncio.run(scenario())


def with_private_authority(broker):
    """As most guides make one: it has no keyUsage."""
    authority, _ = certify(broker.root, "ca", "basicConstraints=critical,CA:TRUE")
    certificate, key = certify(broker.root, "broker", "subjectAltName=IP:127.0.0.1", by="ca")
    broker.url = broker.url.replace("mqtt:", "mqtts:")
    broker.also(f"cafile {authority}", f"certfile {certificate}", f"keyfile {key}")
    return authority


def test_a_file_crosses_a_broker_with_small_packets(daemons, broker):
    heard = broker.also("max_packet_size 4096").start().subscribe()
    daemons.gateway.launch(*broker.option)
    edge = daemons.edge("edge").start(*broker.option)
    daemons.device("bus").start("--peer", edge.address).send("file", data := content(500_000))
    eventually(lambda: heard.events("delivered"))
    assert (daemons.inbox / "bus/file").read_bytes() == data
    assert "oversize" not in broker.log


def test_no_payload_is_larger_than_aws_takes_though_it_announces_more():
    """Field case 71."""
    sizes = []

    class Client:
        def room_bytes(self, topic):
            return 149_504

        async def post(self, topic, message):
            sizes.append(len(message))
            tunnel.abort() if sum(sizes) > 2_000_000 else None
            return True

        tell = post

    tunnel = Tunnel(Client(), "topic", bytes(8))
    tunnel.write(bytes(3_000_000))
    asyncio.run(tunnel.pump())
    assert max(sizes) == 131_072


@pytest.mark.parametrize("announced", [True, False])
def test_a_message_over_the_limit_is_refused_before_the_broker_hangs_up(broker, announced):
    broker.also("max_packet_size 2000" if announced else "message_size_limit 2000").start()
    options = options_for(broker, mqtt_max_packet_bytes=None if announced else 2000)
    assert tell(options, ("t", bytes(1989))) == [False]
    with pytest.raises(BrokerRefusedError, match="over the limit of 2000 bytes"):
        tell(options, ("t", bytes(1990)))


def test_a_client_certificate_is_shown(broker):
    authority = with_private_authority(broker)
    certificate, key = certify(broker.root, "north", "basicConstraints=CA:FALSE", by="ca")
    broker.set_acl("user north\ntopic write t\n")
    broker.also("require_certificate true", "use_identity_as_username true").start()
    (both := broker.root / "both.pem").write_text(key.read_text() + certificate.read_text())
    for files in ({"mqtt_cert_file": certificate, "mqtt_key_file": key}, {"mqtt_cert_file": both}):
        options = options_for(broker, mqtt_ca_file=authority, **files)
        options["tls_context"].verify_flags &= ~ssl.VERIFY_X509_STRICT
        assert tell(options, ("t", "x")) == [False]


def test_a_broker_that_wants_a_client_certificate_is_explained(broker):
    options = options_for(broker.secure("gateway"), mqtt_ca_file=broker.certificate)
    broker.also(f"cafile {broker.certificate}", "require_certificate true").start()
    with pytest.raises(aiomqtt.MqttError, match="mqtt_cert_file"):
        tell(options)


def test_what_python_313_refuses_is_explained(broker):
    authority = with_private_authority(broker)
    options = options_for(broker.start(), mqtt_ca_file=authority)
    options["tls_context"].verify_flags |= ssl.VERIFY_X509_STRICT
    with pytest.raises(aiomqtt.MqttError) as failure:
        tell(options)
    assert "keyUsage=keyCertSign" in tls.cure_for(str(failure.value))


def test_a_mistake_in_the_certificates_files_is_named(tmp_path):
    (certificate, key), (_, other) = certify(tmp_path, "one"), certify(tmp_path, "other")
    lock = ["openssl", "pkey", "-in", key, "-aes256", "-passout", "pass:word", "-out", "locked"]
    subprocess.run(lock, cwd=tmp_path, check=True)
    for url, shown, its_key, cause in [
        ("mqtt://b", certificate, key, "mqtt_cert_file needs TLS"),
        ("mqtts://b", None, key, "needs its certificate"),
        ("mqtts://b", key, certificate, "one.key: it holds no certificate"),
        ("mqtts://b", certificate, None, "one.crt: it holds no private key"),
        ("mqtts://b", certificate, other, "other.key: it is not the key of"),
        ("mqtts://b", certificate, tmp_path / "gone", "gone: No such file"),
        ("mqtts://b", certificate, tmp_path / "locked", "it has a passphrase"),
    ]:
        with pytest.raises(PackmuleError, match=cause):
            tls.make_context(parse_broker(url), Config(mqtt_cert_file=shown, mqtt_key_file=its_key))


def test_the_deployed_broker_saves_only_what_a_subscriber_would_miss(broker):
    broker.secure("gateway", "operator").start()
    sign_in = (
        "--cafile",
        str(broker.certificate),
        "-u",
        "operator",
        "-P",
        "rotarepo",
        "-c",
        "-i",
        "o",
    )
    broker.subscribe(*sign_in, "-E")
    eventually(lambda: "Client o disconnected" in broker.log)
    options = options_for(broker, mqtt_ca_file=broker.certificate)
    options |= {"username": "gateway", "password": "yawetag"}
    tell(options, ("packmule/v1/events/f/gateway/delivered", '{"event": "delivered"}'))
    saved = broker.root / "mosquitto.db"
    eventually(lambda: saved.exists() and b'"delivered"' in saved.read_bytes())
    saves = broker.log.count("Saving in-memory")
    tell(options, *[("packmule/v1/links/f/north/down", "x")] * 20)
    assert broker.log.count("Saving in-memory") == saves
    broker.kill()
    heard = broker.start().subscribe(*sign_in)
    eventually(lambda: heard.events("delivered"))


def test_a_broker_without_retained_messages_or_qos_1_gets_events_and_a_will(daemons, broker):
    heard = broker.also("retain_available false", "max_qos 0").start().subscribe("-q", "0")
    gateway = daemons.gateway.start(*broker.option)
    eventually(lambda: heard.events("online"))
    assert gateway.ask("status")["broker"]["problem"] is None
    gateway.kill()
    eventually(lambda: heard.events("offline"))
