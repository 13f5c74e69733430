import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.base.errors import PackmuleError
from agent.security.certificates import NotAuthenticError, node_name, read_member
from agent.security.identity import FleetKeys, Identity

KEYS = FleetKeys.generate()
GATEWAY = KEYS.found("gateway")
DEVICE = KEYS.admit("bus-1", GATEWAY.authority)


def test_the_role_comes_from_the_certificate():
    roles = [read_member(i.certificate_der, GATEWAY.authority) for i in (GATEWAY, DEVICE)]
    assert [(m.name, m.is_gateway) for m in roles] == [("gateway", True), ("bus-1", False)]


def test_a_device_cannot_admit_others():
    with pytest.raises(NotAuthenticError):
        FleetKeys(DEVICE.key, KEYS.sealing).admit("fake", GATEWAY.authority, "gateway")


def test_certificates_are_valid_whatever_the_clock_says():
    for certificate in (DEVICE.certificate, DEVICE.authority):
        assert certificate.not_valid_before_utc.timestamp() == 0
        assert certificate.not_valid_after_utc.year == 9999


@pytest.mark.parametrize(
    "name", ["", "..", "a/b", "a b", "#", "a+", ".hidden", "a\n", "x" * 64, "*"]
)
def test_names_that_would_not_make_a_safe_folder_are_refused(name):
    with pytest.raises(PackmuleError, match="cannot be a node's name"):
        node_name(name)


@pytest.mark.filterwarnings("ignore:Parsed a serial number")
@given(st.integers(0, 5000), st.sampled_from("AZaz09+/=- \n"))
def test_a_damaged_invite_is_refused_or_reads_the_same(position, char):
    text = DEVICE.to_text()
    position %= len(text)
    read = DEVICE
    with contextlib.suppress(NotAuthenticError):
        read = Identity.from_text(text[:position] + char + text[position + 1 :])
    assert (read.member, read.fleet_id) == (DEVICE.member, DEVICE.fleet_id)
