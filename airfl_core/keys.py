"""ZeroMQ CURVE keys: ``server`` and ``device-K``, each a public ``.key`` and a ``.key_secret``."""

from pathlib import Path

import zmq.auth

from airfl_core.errors import InputError
from airfl_core.files import writing

SERVER = "server"
_KEY_CHARACTERS = 40


def device_name(device: int) -> str:
    return f"device-{device}"


def make_keys(folder: Path, devices: int) -> list[str]:
    """Make the pairs that `folder` lacks, and return their names. No key is ever replaced."""
    names = [SERVER, *map(device_name, range(devices))]
    missing = [name for name in names if not any(folder.glob(f"{name}.key*"))]
    with writing(folder):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in missing:
            _, secret = zmq.auth.create_certificates(folder, name)
            Path(secret).chmod(0o600)
    return missing


def public_key(folder: Path, name: str) -> bytes:
    return _load(folder / f"{name}.key")[0]


def key_pair(folder: Path, name: str) -> tuple[bytes, bytes]:
    path = folder / f"{name}.key_secret"
    public, secret = _load(path)
    if secret is None:
        raise InputError(f"{path} holds no secret key. Copy the file that `airfl keys` made.")
    return public, secret


def known_keys(folder: Path) -> set[bytes]:
    return {_load(path)[0] for path in folder.glob("*.key")}


def _load(path: Path) -> tuple[bytes, bytes | None]:
    remedy = "Make keys with `airfl keys`, and point network.keys at their folder."
    try:
        pair = zmq.auth.load_certificate(path)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the key {path}. {remedy}") from error
    if any(key is not None and len(key) != _KEY_CHARACTERS for key in pair):
        raise InputError(f"The key in {path} is cut off. {remedy}")
    return pair
