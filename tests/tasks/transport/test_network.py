"""What a channel between hosts delivers, and what it refuses."""

import secrets

import numpy as np
import pytest

from dgtp_launch.spec.control.connections import Forged
from dgtp_launch.tasks.transport.channel import ROWS, PeerLostError
from dgtp_launch.tasks.transport.compression import CompressedChannel
from dgtp_launch.tasks.transport.gloo import HEAD_BYTES
from tests.tasks.transport.linked import connecting, in_background, linked, two_ends

SMALL, LARGE = 1000, 600_000
HEAD, BODY = 0, 1


def noise(size_bytes, seed=0):
    return np.random.default_rng(seed).integers(256, size=size_bytes, dtype=np.uint8)


def assert_refused(end, channel=None):
    with pytest.raises(PeerLostError):
        in_background((channel or end.channel).receive).result(30)
    assert end.events.get_nowait() == Forged(peer=end.channel.peer)


@pytest.mark.parametrize("encrypt", [True, False])
def test_messages_of_every_size_arrive_aligned_and_outlive_the_next_one(encrypt):
    near, far = linked(encrypt=encrypt, slots=2)
    around = [edge + step for edge in (2**15, HEAD_BYTES, 2**18, 2**19) for step in range(-256, 65, 64)]
    kept = []
    for number, size_bytes in enumerate([0, 1, *around, 3_000_000, 5, LARGE]):
        near.channel.send(number, {"data": noise(size_bytes, number)})
        kept = [*kept[-1:], (number, size_bytes, far.channel.receive())]
        for iteration, its_bytes, message in kept:
            assert message.iteration == iteration
            assert np.array_equal(message.arrays["data"], noise(its_bytes, iteration))
            assert message.arrays["data"].ctypes.data % 16 == 0 or not its_bytes
        far.channel.send(number, {})
        assert near.channel.receive() == (number, {})


def test_no_message_has_to_be_asked_for_once_its_slot_has_had_a_body():
    near, far = linked(slots=2)
    for _ in range(2):
        near.channel.send(0, {"data": noise(LARGE)})
        far.channel.receive()
    far.channel.send(0, {})  # a request, with which the receives for the heads are posted
    for seed in (1, 2):
        near.channel.send(seed, {"data": noise(LARGE + SMALL, seed)})
    for transfer in (each for slot in near.channel._sending for each in slot):
        in_background(transfer.wait).result(30)  # it has left, though nobody reads
    for seed in (1, 2):
        assert np.array_equal(far.channel.receive().arrays["data"], noise(LARGE + SMALL, seed))


def test_each_pair_finds_its_own_socket():
    near, far = linked()
    assert len({ends.local_port + ends.remote_port for ends in near.ends.values()}) == 2
    for pair, ends in near.ends.items():
        assert (ends.local_port, ends.remote_port) == (far.ends[pair].remote_port, far.ends[pair].local_port)
    near.channels[1].socket.shutdown(2)
    with pytest.raises(PeerLostError):
        far.channels[1].receive()
    near.channel.send(7, {})
    assert far.channel.receive().iteration == 7


def test_only_a_channel_with_large_messages_gets_a_thread_and_then_reads_ahead():
    near, far = linked()
    threads = []
    far.channel.listen(lambda work: threads.append(in_background(work)))
    for size_bytes, expected in ((SMALL, 0), (LARGE, 1)):
        near.channel.send(0, {"data": noise(size_bytes)})
        far.channel.receive()
        assert len(threads) == expected
    near.channel.send(1, {"data": noise(LARGE)})
    in_background(lambda: near.channel.draft(2, {})).result(30)  # which waits until the last one has left


@pytest.mark.parametrize("encrypt", [True, False])
def test_the_secret_is_never_sent_and_the_data_only_without_encryption(encrypt):
    secret, data = secrets.token_hex(32), noise(LARGE)
    near, far = two_ends(encrypt, secret=secret)
    seen = near.intercept()
    for outcome in connecting(near, far):
        outcome.result(30)
    near.channel.send(0, {"data": data})
    far.channel.receive()
    wire = b"".join(map(bytes, seen))
    assert secret[:16].encode() not in wire and bytes.fromhex(secret)[:8] not in wire
    assert {bytes(data[at : at + 32]) in wire for at in range(0, LARGE, 50_000)} == {not encrypt}


def test_no_two_messages_connections_or_directions_share_a_keystream():
    secret, sent = secrets.token_hex(32), []
    for near, far in (linked(secret=secret), linked(secret=secret)):
        for sender, receiver, pair in ((near, far, 0), (near, far, 0), (far, near, 0), (near, far, 1)):
            seen = sender.intercept(pair=pair)
            sender.channels[pair].send(0, {"data": np.zeros(SMALL, np.uint8)})
            receiver.channels[pair].receive()
            sent.append(bytes(seen[0][500:532]))
    assert len(set(sent)) == 8


@pytest.mark.parametrize("encrypt", [True, False])
def test_a_peer_without_the_secret_is_refused(encrypt):
    near, far = two_ends(encrypt)
    far.connector._leg.token = secrets.token_hex(32)
    for end, outcome in zip((near, far), connecting(near, far), strict=True):
        assert isinstance(outcome.exception(30), PeerLostError)
        assert isinstance(end.events.get_nowait(), Forged)


@pytest.mark.parametrize("encrypt", [True, False])
def test_a_peer_that_echoes_the_greeting_is_refused(encrypt):
    near, far = two_ends(encrypt)
    group = far.channels[1].group

    def echo(*_):
        for size_bytes in (32, 18):
            group.finish(group.receive(heard := np.zeros(size_bytes, np.uint8), 2))
            group.finish(group.send(heard, 2))
        raise PeerLostError

    far.channels[1].greet = echo
    assert isinstance(connecting(near, far)[0].exception(30), PeerLostError)
    assert isinstance(near.events.get_nowait(), Forged)


def flip(at):
    def change(data):
        data[at] ^= 1
        return data

    return change


def stating(brief_bytes):
    def change(data):
        data[:8] = list(brief_bytes.to_bytes(8, "big"))
        return data

    return change


def swap_records(body):
    first = 64 - HEAD_BYTES + (length := 2**18 + 16)
    body[first : first + 2 * length] = np.roll(body[first : first + 2 * length], length)
    return body


@pytest.mark.parametrize(
    ("size_bytes", "part", "change"),
    [
        (SMALL, HEAD, flip(7)),
        (SMALL, HEAD, flip(100)),
        (SMALL, HEAD, stating(0)),
        (LARGE, HEAD, stating(40)),  # which would make a message of the sealed size
        (SMALL, HEAD, flip(-1)),
        (SMALL, HEAD, lambda data: data[:-16]),
        (LARGE, HEAD, flip(-1)),
        (LARGE, HEAD, lambda data: data[:-16]),
        (LARGE, BODY, flip(300_000)),
        (LARGE, BODY, flip(-1)),
        (LARGE, BODY, lambda data: data[:-16]),
        (2 * LARGE, BODY, swap_records),
    ],
)
def test_a_changed_or_cut_message_is_refused(size_bytes, part, change):
    near, far = linked()
    near.intercept(lambda data, tag: [change(data) if tag == part else data])
    near.channel.send(0, {"data": noise(size_bytes)})
    assert_refused(far)
    assert "ended" not in far.flows


@pytest.mark.parametrize("encrypt", [True, False])
def test_a_changed_size_allocates_nothing(encrypt):
    near, far = linked(encrypt=encrypt)
    near.intercept(lambda data, _: [flip(2)(data)])  # a terabyte more
    near.channel.send(0, {})
    assert_refused(far)
    assert far.channel._in[0].size == 0


@pytest.mark.parametrize(("order", "accepted"), [([0, 0], 1), ([1, 0], 0), ([0, 2], 1)])
def test_a_replayed_reordered_or_dropped_message_is_refused(order, accepted):
    near, far = linked()
    seen = near.intercept(lambda *_: [seen[index] for index in order] if len(seen) == 3 else [])
    for number in range(3):
        near.channel.send(number, {})
    assert [far.channel.receive().iteration for _ in range(accepted)] == [*range(accepted)]
    assert_refused(far)


def test_a_message_from_another_connection_is_refused():
    near, far = linked()
    seen = near.intercept(lambda *_: [])
    near.intercept(lambda *_: seen, pair=1)
    for channel in near.channels:
        channel.send(0, {})
    assert_refused(far, far.channels[1])


def test_rows_are_compressed_before_they_are_sealed():
    near, far = linked()
    seen, rows = near.intercept(), np.ones((1000, 100), np.float32)
    CompressedChannel(near.channel, 1).send(0, {ROWS: rows})
    assert np.array_equal(CompressedChannel(far.channel, 1).receive().arrays[ROWS], rows)
    assert sum(map(len, seen)) < rows.nbytes / 100
