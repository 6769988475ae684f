import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from dgtp_launch.tasks.transport import seal
from dgtp_launch.tasks.transport.envelope import Envelope

SECRET, CHALLENGES = "5a" * 32, bytes(range(64))


def new_seal():
    return seal.Seal(SECRET, CHALLENGES, "label")


def test_records_are_plain_gcm_with_counted_nonces_and_a_new_key_in_time(monkeypatch):
    monkeypatch.setattr(seal, "_BYTES_PER_KEY", 100)
    sender, receiver = new_seal(), new_seal()
    for number, first_of_key in enumerate([0, 0, 2, 2, 4]):
        key = HKDF(SHA256(), 32, CHALLENGES, b"dgtp-launch label from record %d" % first_of_key)
        expected = AESGCM(key.derive(b"Z" * 32)).encrypt((number + 1).to_bytes(12, "big"), bytes(40), None)
        assert sender.seal(bytes(40)) == expected
        assert receiver.open(expected) == bytes(40)


@pytest.mark.slow
def test_a_message_may_pass_2_gib():
    size_bytes, (out, into) = 2**31 + 2**20, (Envelope(new_seal(), True) for _ in range(2))
    buffer = np.zeros(
        (room := into.arrival_offset(size_bytes)) + out.draft_offset(size_bytes) + size_bytes, "B"
    )
    buffer[-3:] = 1, 2, 3
    wire = out.close(buffer[room:], size_bytes)
    assert into.open_size(wire) == size_bytes
    assert wire[-100:-20].any()
    message = into.open(wire, buffer, size_bytes)
    assert message[-3:].tolist() == [1, 2, 3]
    assert not message[:-3].any()
