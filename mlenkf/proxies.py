"""Chooses the proxy for a URL from the environment.

httpx can do that itself, but it sends loopback requests to the proxy, ignores an IPv4 range in NO_PROXY, and fails on
an IPv6 range.
"""

import socket
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from urllib.request import getproxies

import httpx

_DEFAULT_PORTS = {"http": 80, "https": 443}


def proxy_for(url: httpx.URL) -> str | None:
    """The proxy's URL, or None if the host is this machine, is listed in NO_PROXY, or has no proxy set."""
    proxies = getproxies()
    proxy = proxies.get(url.scheme) or proxies.get("all")
    host = url.host.removesuffix(".")
    if not proxy or _is_this_machine(host):
        return None
    port = url.port or _DEFAULT_PORTS[url.scheme]
    entries = proxies.get("no", "").lower().replace(",", " ").split()
    if any(_covers(entry.removeprefix(f"{url.scheme}://"), host, port) for entry in entries):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _is_this_machine(host: str) -> bool:
    if address := _ip_address(host):
        return address.is_loopback or address.is_unspecified
    return _is_within(host, "localhost")


def _covers(entry: str, host: str, port: int) -> bool:
    """An entry of NO_PROXY is `*`, a domain, an address or a range of addresses, and may end in a port."""
    if entry == "*":
        return True
    entry = entry.removeprefix("all://").removesuffix("/")
    is_bare_ipv6 = entry.count(":") > 1 and not entry.startswith("[")
    if not is_bare_ipv6:
        entry = entry.removesuffix(f":{port}")
    if address := _ip_address(host):
        with suppress(ValueError):
            return address in ip_network(entry.replace("[", "").replace("]", ""), strict=False)
        return False
    return _is_within(host, entry.strip("*."))


def _is_within(host: str, domain: str) -> bool:
    return host == domain or host.endswith(f".{domain}")


def _ip_address(host: str) -> IPv4Address | IPv6Address | None:
    """The address that the system would connect to, which also reads short forms such as 127.1. None for a name."""
    with suppress(ValueError):
        address = ip_address(host)
        return getattr(address, "ipv4_mapped", None) or address
    with suppress(OSError):
        return IPv4Address(socket.inet_aton(host))
    return None
