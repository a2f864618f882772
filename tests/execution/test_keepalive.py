"""Silence takes network namespaces to make, which scripts/check-cluster does. These tests read the sockets' options."""

import os
import socket

import pytest

from pyprob_like.parallel import keepalive_for_new_connections


@pytest.mark.parametrize("default_timeout", [None, 5])
def test_only_new_tcp_connections_get_keepalive_and_they_stay_blocking(default_timeout):
    with socket.create_server(("127.0.0.1", 0)) as server, socket.create_connection(server.getsockname()) as earlier:
        try:
            with keepalive_for_new_connections(40):
                new, local = socket.create_connection(server.getsockname()), socket.socket(socket.AF_UNIX)
                socket.setdefaulttimeout(default_timeout)
        finally:
            socket.setdefaulttimeout(None)
        with new, local:
            assert [each.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE) for each in (earlier, local, new)] == [
                0,
                0,
                1,
            ]
            assert new.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE) < 40
            assert new.getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT) == 40_000
            assert os.get_blocking(new.fileno())
