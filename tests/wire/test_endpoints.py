"""The rules for listening, by validation alone: nothing is bound here."""

import pytest
import zmq.auth

from rtproc.model.errors import SettingsError
from rtproc.model.settings.load import make_settings
from rtproc.service.http import http_address
from rtproc.wire.keys import read_key, read_public_keys
from rtproc.wire.sockets import bind_address, connect_address


def security(**values):
    return make_settings({"security": values}).security


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.0.0.1.example"])
def test_listening_off_loopback_takes_keys_or_an_explicit_setting(host):
    endpoint = f"tcp://{host}:7550"
    with pytest.raises(SettingsError, match="rtproc keys"):
        bind_address(endpoint, security())
    assert bind_address(endpoint, security(key_file="site.key_secret")) == endpoint
    assert bind_address(endpoint, security(allow_unencrypted=True)) == endpoint
    with pytest.raises(SettingsError, match="allow_remote_http"):
        http_address(f"{host}:80", security(key_file="site.key_secret", allow_unencrypted=True))
    assert http_address(f"{host}:80", security(allow_remote_http=True))[1] == 80


@pytest.mark.parametrize(
    ("endpoint", "bound"),
    [
        ("tcp://localhost:0", "tcp://127.0.0.1:*"),
        ("tcp://[::1]:*", "tcp://[::1]:*"),
        ("ipc:///run/rtproc/input", "ipc:///run/rtproc/input"),
    ],
)
def test_loopback_needs_no_setting(endpoint, bound):
    assert bind_address(endpoint, security()) == bound


@pytest.mark.parametrize(
    "endpoint",
    ["", "7550", "127.0.0.1:1", "tcp://127.0.0.1", "tcp://127.0.0.1:70000", "udp://127.0.0.1:1"],
)
def test_a_mistyped_endpoint_gets_an_example(endpoint):
    with pytest.raises(SettingsError, match=r"like .*127\.0\.0\.1:7550"):
        bind_address(endpoint, security())


def test_one_site_file_serves_both_ends():
    assert connect_address("tcp://*:7551") == "tcp://127.0.0.1:7551"


def test_keys_are_zeromq_certificates_and_are_never_overwritten(cli, tmp_path):
    cli("keys", "site", "desk", "-o", tmp_path)
    secret = tmp_path / "site.key_secret"
    pair = (read_key(tmp_path / "site.key"), read_key(secret, "secret"))
    assert zmq.auth.load_certificate(secret) == pair
    assert zmq.curve_public(pair[1]) == pair[0]
    assert secret.stat().st_mode & 0o077 == 0
    assert len(read_public_keys([str(tmp_path)])) == 2
    assert "exists" in cli("keys", "site", "-o", tmp_path, status=1).stderr
    with pytest.raises(SettingsError, match="holds no secret key"):
        read_key(tmp_path / "site.key", "secret")
    theirs, _ = zmq.auth.create_certificates(tmp_path, "theirs")
    assert read_key(theirs) == zmq.auth.load_certificate(theirs)[0]


def test_a_list_of_keys_without_a_secret_is_refused():
    with pytest.raises(SettingsError, match="key_file"):
        security(subscriber_keys=["desk.key"])
