"""CURVE keys, in ZeroMQ's certificate format."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

import zmq

from rtproc.model.errors import RtprocError, SettingsError

_MAX_FILE_BYTES = 2**16
_Z85_KEY = rb"[0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#-]{40}"


def make_keys(stem: Path) -> tuple[Path, Path]:
    """Writes `stem.key` and `stem.key_secret`. The secret is never readable by others."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'metadata\ncurve\n    public-key = "{public}"\n'
    files = {
        Path(f"{stem}.key"): (0o644, text),
        Path(f"{stem}.key_secret"): (0o600, f'{text}    secret-key = "{secret}"\n'),
    }
    for path in files:
        if os.path.lexists(path):
            raise RtprocError(f"{path}: exists already; remove it first, or choose another name")
    stem.parent.mkdir(parents=True, exist_ok=True)
    for path, (mode, content) in files.items():
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
            file.write(content)
    public_path, secret_path = files
    return public_path, secret_path


def read_key(path: str | Path, kind: str = "public") -> bytes:
    try:
        with Path(path).expanduser().open("rb") as file:
            content = file.read(_MAX_FILE_BYTES)
    except OSError as error:
        raise SettingsError(f"{path}: the key cannot be read: {error.strerror}") from None
    pattern = rb'^\s*%b-key\s*=\s*"(%b)"' % (kind.encode(), _Z85_KEY)
    match = re.search(pattern, content, re.MULTILINE)
    if not match:
        raise SettingsError(f"{path}: holds no {kind} key; `rtproc keys` makes such files")
    return match[1]


def read_public_keys(places: Iterable[str]) -> frozenset[bytes]:
    """The keys in these files, and in the `.key` files of these folders."""
    paths = [Path(place).expanduser() for place in places]
    files = [file for path in paths for file in (path.glob("*.key") if path.is_dir() else [path])]
    return frozenset(map(read_key, files))
