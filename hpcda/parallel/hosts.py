"""How the hosts of a job reach rank 0, where JAX's coordinator will be."""

import secrets
import socket
import time
from collections.abc import Sequence
from contextlib import suppress

from hpcda.cluster.links import watch
from hpcda.errors import RunError
from hpcda.parallel.world import World

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 10  # for each of rank 0's addresses


def link_hosts(world: World, hosts: Sequence[str], names: Sequence[str]) -> str:
    """Connect each host to rank 0, and watch the links. Returns this rank's way to rank 0.

    `hosts` has each rank's host. `names` are other names that this rank's host may have.
    """
    own = hosts[world.rank]
    links: dict[socket.socket, str] = {}
    address = LOOPBACK
    with _listener() as listener:
        offer = world.on_root(
            lambda: (_addresses([own, *names]), listener.getsockname()[1], secrets.token_bytes(8))
        )
        addresses, port, token = offer
        with world.agreeing():
            if world.is_root:
                links = _accept(listener, token, hosts, CONNECT_SECONDS * (len(addresses) + 1))
            elif hosts.index(own) == world.rank:
                link, address = _connect(addresses, port, own)
                link.sendall(token + world.rank.to_bytes(4))
                links = {link: hosts[0]}
    if links:
        watch(links, world.is_root)
    return world.allgather(address)[hosts.index(own)]


def _listener() -> socket.socket:
    both = socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if both else socket.AF_INET
    return socket.create_server(("", 0), family=family, dualstack_ipv6=both, backlog=4096)


def _addresses(names: Sequence[str]) -> list[str]:
    """The names, then their numbers, for hosts that cannot look the names up."""
    numbers = []
    for name in names:
        with suppress(OSError):
            numbers.append(socket.gethostbyname(name))
    return [host for host in dict.fromkeys([*names, *numbers]) if not host.startswith("127.")]


def _connect(addresses: Sequence[str], port: int, own: str) -> tuple[socket.socket, str]:
    failures = []
    for address in addresses:
        try:
            return socket.create_connection((address, port), CONNECT_SECONDS), address
        except OSError as error:
            failures.append(f"{address}: {error.strerror or error}")
    raise RunError(
        f"{own} cannot connect to rank 0 on port {port} ({'; '.join(failures)}). JAX needs TCP "
        "between a job's nodes, on any port. Ask the site to allow it, or use one node."
    )


def _accept(
    listener: socket.socket, token: bytes, hosts: Sequence[str], seconds: float
) -> dict[socket.socket, str]:
    """The links that come in time. A host that fails to connect reports that itself."""
    links: dict[socket.socket, str] = {}
    deadline = time.monotonic() + seconds
    while len(links) < len(set(hosts)) - 1 and (left := deadline - time.monotonic()) > 0:
        listener.settimeout(left)
        with suppress(OSError):
            link, _ = listener.accept()
            link.settimeout(CONNECT_SECONDS)
            with link.makefile("rb") as stream:
                greeting = stream.read(len(token) + 4)
            if greeting[:-4] == token:
                links[link] = hosts[int.from_bytes(greeting[-4:])]
            else:
                link.close()
    return links
