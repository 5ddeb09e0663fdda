"""CURVE keys, and the rule that only loopback is open without them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from cobeam.edge.transport.addresses import is_local
from cobeam.extras import need

SERVER, CLIENT = "server", "client"


def check_exposure(address: str, keys: Path | None, insecure: bool) -> None:
    if not (is_local(address) or keys is not None or insecure):
        raise ValueError(
            f"{address} is not a loopback number such as 127.0.0.1: give --keys (made by cobeam "
            "keys), or --insecure to let anyone who can reach it drive the service"
        )


def make_keys(folder: Path) -> None:
    """A pair for the service and one for its clients. Existing keys are never replaced."""
    auth = need("zmq.auth", "edge", "making keys")
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if taken := [*folder.glob("*.key"), *folder.glob("*.key_secret")]:
        raise ValueError(f"{folder} already holds {taken[0].name}; choose another folder")
    for name in (SERVER, CLIENT):
        (folder / f"{name}.key_secret").touch(0o600)
        auth.create_certificates(folder, name)


def _load(path: Path, secret: bool) -> tuple[bytes, bytes]:
    try:
        public, private = need("zmq.auth", "edge", "reading keys").load_certificate(path)
    except (OSError, ValueError):
        raise ValueError(f"keys must hold a readable certificate {path}") from None
    if len(public) != 40 or (secret and len(private or b"") != 40):
        raise ValueError(f"{path} does not hold a whole key")
    return public, private


def require_keys(socket: Any, keys: Path, refused: Callable[[str], None]) -> Any:
    """Admits the holders of the folder's public keys. Returns the authenticator, to be stopped.

    Its thread calls `refused` with any other public key.
    """
    socket.curve_publickey, socket.curve_secretkey = _load(keys / f"{SERVER}.key_secret", True)
    socket.curve_server = True
    allowed = {_load(path, False)[0] for path in keys.glob("*.key")}

    class Known:
        def callback(self, domain: str, key: bytes) -> bool:
            if key not in allowed:
                refused(key.decode())
            return key in allowed

    authenticator = need("zmq.auth.thread", "edge", "CURVE").ThreadAuthenticator(socket.context)
    authenticator.configure_curve_callback("*", Known())
    authenticator.start()
    return authenticator


def client_options(keys: Path) -> dict[str, bytes]:
    """The socket options with which a client presents its key."""
    public, secret = _load(keys / f"{CLIENT}.key_secret", True)
    server = _load(keys / f"{SERVER}.key", False)[0]
    return {"curve_publickey": public, "curve_secretkey": secret, "curve_serverkey": server}
