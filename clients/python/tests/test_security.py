import subprocess

import pytest
from cluster import BINARIES, Cluster
from quorate import BadInputError, Client, DeniedError, NotAppliedError
from quorate._transport.endpoint import Endpoint, Settings


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("secured"), "eu", tls=True) as cluster:
        yield cluster


def test_every_kind_of_call_carries_the_token(secured, connect):
    db = connect(secured.endpoints, ca_certificate=secured.ca_certificate, token=secured.token)
    row = {"key": "a", "value": "1"}
    db.put("kv", row)
    assert db.get("kv", "a") == next(db.scan("kv")) == next(db.watch("kv", initial=True)).row == row
    assert db.delete_where("kv", "key = 'a'").rows == 1


def test_a_token_gets_only_its_rights_until_it_is_revoked(secured, connect):
    token = secured.kvctl("token", "create", "reader", "--allow-read", "kv")
    db = connect(secured.endpoints, ca_certificate=secured.ca_certificate.read_bytes(), token=token)
    assert db.get("kv", "b") is None
    with pytest.raises(DeniedError) as refusal:
        db.put("kv", {"key": "b"})
    assert refusal.value.reason == "denied"
    secured.kvctl("token", "revoke", "reader")
    with pytest.raises(DeniedError) as refusal:
        db.get("kv", "b")
    assert refusal.value.reason == "unauthenticated"


@pytest.mark.parametrize("token", [None, "wrong-secret"])
def test_a_missing_or_wrong_token_is_denied(secured, connect, token):
    db = connect(secured.endpoints, ca_certificate=str(secured.ca_certificate), token=token)
    with pytest.raises(DeniedError) as refusal:
        db.put("kv", {"key": "c"})
    assert "wrong-secret" not in str(refusal.value)


def test_a_server_is_not_trusted_without_its_authority(secured, connect, tmp_path):
    with pytest.raises(NotAppliedError, match="give its CA certificate"):
        connect(secured.endpoints).relations()
    subprocess.run([BINARIES / "quorate", "init", tmp_path, "--dc=eu=127.0.0.1:1"], check=True)
    with pytest.raises(NotAppliedError, match="(?i)certificate|handshake"):
        connect(secured.endpoints, ca_certificate=tmp_path / "ca.pem").relations()


def test_a_token_never_leaves_the_machine_in_clear():
    def is_sent(address):
        # This connects to nothing.
        return bool(Endpoint(address, Settings(1, None, "secret")).metadata)

    assert all(map(is_sent, ["127.0.0.1:1", "[::1]:1", "localhost:1"]))
    assert not any(map(is_sent, ["192.0.2.1:1", "localhost.example:1"]))


def test_bad_options_are_refused_at_once(tmp_path):
    for endpoints, options, words in [
        ([], {}, "no endpoint"),
        (["localhost"], {}, "HOST:PORT"),
        (["http://localhost:1"], {}, "HOST:PORT"),
        (["localhost:65536"], {}, "HOST:PORT"),
        (["localhost:1"], {"timeout": 0}, "more than 0"),
        (["localhost:1"], {"token": "a\nb"}, "characters"),
        (["localhost:1"], {"ca_certificate": tmp_path / "none"}, "can't be read"),
        (["localhost:1"], {"ca_certificate": b"nonsense"}, "BEGIN CERTIFICATE"),
    ]:
        with pytest.raises(BadInputError, match=words):
            Client(endpoints, **options)
