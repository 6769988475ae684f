"""The listener that other hosts measure their links against."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from dgtp_launch.cluster.agent.transfers import Source, reach
from dgtp_launch.spec.control.requests import Reach

TOKEN = "0123456789abcdef" * 2


def test_only_whoever_knows_the_token_is_served():
    with closing(Source("127.0.0.1", TOKEN)) as source:
        sources = [("127.0.0.1", source.port)]
        (right,), (wrong,) = (reach(Reach(sources=sources, token=each)) for each in (TOKEN, TOKEN[::-1]))
    assert 0 < right < 10
    assert isinstance(wrong, str)


def test_the_token_is_not_sent():
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
        pool.submit(reach, Reach(sources=[listener.getsockname()], token=TOKEN))
        with listener.accept()[0] as peer:
            peer.sendall(bytes(16))
            sent = peer.recv(33, socket.MSG_WAITALL)
    assert len(sent) == 33
    assert TOKEN.encode() not in sent
