"""Who may reach a service, and the files that hold its keys."""

import ipaddress
import os
import secrets
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import zmq
from zmq.utils import z85

from llrf_emulator.config.loader import check_format, read_toml
from llrf_emulator.errors import InputError, shown

KEYS_VARIABLE = "LLRF_KEYS"
_SHORTEST_TOKEN = 16


@dataclass(frozen=True)
class Access:
    bind: str = "127.0.0.1"
    read_only: bool = False
    secret_key: str = ""  # empty if the service has no keys
    client_keys: list[str] = field(default_factory=list)
    page_token: str = ""
    instructor_token: str = ""
    write_hosts: list[str] = field(default_factory=list)

    @classmethod
    def chosen(cls, bind: str, keys: Path | None, is_open: bool, read_only: bool) -> "Access":
        try:
            address = ipaddress.IPv4Address("127.0.0.1" if bind == "localhost" else bind)
        except ValueError:
            raise InputError(f"--bind must be an IPv4 address, not {shown(bind)}.") from None
        if keys and is_open:
            raise InputError("--keys and --open exclude each other. Choose one.")
        if keys:
            return cls(str(address), read_only, **_read_server_keys(keys))
        if not (address.is_loopback or is_open):
            raise InputError(
                f"--bind {bind} reaches beyond this machine. Add --keys FILE (make it with "
                "`llrf-emu keys FOLDER`), or --open to let anyone on the network drive the station."
            )
        return cls(str(address), read_only)

    @property
    def local_host(self) -> str:
        """The address by which a client on this machine reaches the service."""
        return "127.0.0.1" if self.bind == "0.0.0.0" else self.bind

    def refusal(self, host: str) -> str:
        """Why a host may not write over a protocol that has no keys, or nothing."""
        if self.read_only:
            return "The service is read-only."
        if not self.secret_key or any(
            ipaddress.ip_address(host) in ipaddress.ip_network(allowed)
            for allowed in self.write_hosts
        ):
            return ""
        return f"{host} may not write. Add it to write_hosts in the service's keys."


def write_keys(folder: Path) -> tuple[Path, Path]:
    """Make the files for a service and for its clients."""
    server, client = folder / "server.toml", folder / "client.toml"
    (server_public, server_secret), (client_public, client_secret) = (
        [key.decode() for key in zmq.curve_keypair()] for _ in range(2)
    )
    texts = {
        server: f'format = 1\nsecret_key = "{server_secret}"\nclient_keys = ["{client_public}"]\n'
        f'page_token = "{secrets.token_urlsafe()}"\n'
        f'instructor_token = "{secrets.token_urlsafe()}"\n'
        "# Addresses or networks that may write over Channel Access, pvAccess and UDP.\n"
        'write_hosts = ["127.0.0.1"]\n',
        client: f'format = 1\nserver_key = "{server_public}"\nsecret_key = "{client_secret}"\n',
    }
    if server.exists() or client.exists():
        raise InputError(f"{folder} has keys already. Choose another folder, or remove them.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in texts.items():
            path.touch(0o600, exist_ok=False)
            path.write_text(text)
    except OSError as error:
        raise InputError(f"Cannot write the keys to {folder}: {error.strerror}.") from None
    return server, client


def client_options(keys: str | PathLike[str] | None) -> dict[int, bytes]:
    """The socket options for a client's key file. Without one, that which LLRF_KEYS names."""
    if not (keys := keys or os.environ.get(KEYS_VARIABLE)):
        return {}
    values = _read(Path(keys), {"server_key", "secret_key"})
    server, secret = (
        _key(values[name], name, keys).encode() for name in ("server_key", "secret_key")
    )
    public = zmq.curve_public(secret)
    return {zmq.CURVE_SERVERKEY: server, zmq.CURVE_SECRETKEY: secret, zmq.CURVE_PUBLICKEY: public}


def _read_server_keys(path: Path) -> dict[str, Any]:
    values = _read(
        path, {"secret_key", "client_keys", "page_token", "instructor_token", "write_hosts"}
    )
    if not all(isinstance(values[name], list) for name in ("client_keys", "write_hosts")):
        raise InputError(f"{path}: client_keys and write_hosts must be lists in square brackets.")
    for key in [values["secret_key"], *values["client_keys"]]:
        _key(key, "secret_key and each of client_keys", path)
    tokens = (values["page_token"], values["instructor_token"])
    if tokens[0] == tokens[1] or not all(
        isinstance(t, str) and len(t) >= _SHORTEST_TOKEN for t in tokens
    ):
        raise InputError(
            f"{path}: the two tokens must differ, and have {_SHORTEST_TOKEN} characters or more."
        )
    try:
        values["write_hosts"] = [
            str(ipaddress.IPv4Network(str(host))) for host in values["write_hosts"]
        ]
    except ValueError as error:
        raise InputError(
            f"{path}: write_hosts takes addresses such as 10.0.0.7 or 10.0.0.0/24: {error}."
        ) from None
    return values


def _read(path: Path, names: set[str]) -> dict[str, Any]:
    values = read_toml(path)
    check_format(values, path)
    if set(values) != names:
        raise InputError(f"{path} must have just the keys {', '.join(sorted(names))}.")
    return values


def _key(value: Any, name: str, path: object) -> str:
    if not isinstance(value, str) or len(value) != 40 or set(value.encode()) - set(z85.Z85CHARS):
        raise InputError(f"{path}: {name} must be a CURVE key of 40 characters.")
    return value
