"""Finding and probing ports on loopback."""

import random
import socket

LOOPBACK = "127.0.0.1"

# These are below the ports of outgoing connections, one of which could take a node's while it restarts.
_untried_ports = random.sample(range(20000, 32000), 2000)


def is_free(port: int) -> bool:
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError:
        return False
    return True


def free_port() -> int:
    while not is_free(port := _untried_ports.pop()):
        pass
    return port


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0
