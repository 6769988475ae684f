import os
import socket
import threading
import time

import pytest

from dgtp_launch.spec.control.events import Printed
from dgtp_launch.spec.control.wire import GREETING, Wire


def test_a_message_that_trickles_in_after_a_banner_is_not_silence():
    near, far = socket.socketpair()
    with near, far:
        read_fd, write_fd = os.pipe()
        sender, receiver = Wire(write_fd, write_fd), Wire(near.fileno(), near.fileno())
        sender.send(Printed(task="ps-0", blob=b"x" * 1000))
        sender.finish(10)
        encoded = os.read(read_fd, 4096)
        far.sendall(b"Welcome\n" + GREETING)
        receiver.skip_to_greeting()
        received = []
        reader = threading.Thread(target=lambda: received.append(receiver.receive()))
        reader.start()

        for piece in (encoded[:100], encoded[100:200]):
            time.sleep(0.05)
            sent_at = time.monotonic()
            far.sendall(piece)
            while receiver.silent_seconds > time.monotonic() - sent_at:
                assert time.monotonic() < sent_at + 10
        assert received == []

        far.sendall(encoded[200:])
        reader.join()
        assert received == [Printed(task="ps-0", blob=b"x" * 1000)]
        far.shutdown(socket.SHUT_WR)
        with pytest.raises(EOFError):
            receiver.receive()
    os.close(read_fd)
    os.close(write_fd)
