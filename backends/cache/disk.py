"""A store of bytes in which a missing, damaged or read-only entry only costs time."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

import platformdirs

_DIGEST_SIZE = 32


def folder() -> Path:
    return Path(os.environ.get("FILTERZOO_CACHE") or platformdirs.user_cache_dir("filterzoo"))


def key_for(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:40]


def _seal(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def fetch(key: str) -> bytes | None:
    try:
        stored = (folder() / key).read_bytes()
    except OSError:
        return None
    seal, payload = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
    return payload if seal == _seal(key, payload) else None


def store(key: str, payload: bytes) -> None:
    """Written under a private name and then renamed, so a reader never sees half an entry."""
    with contextlib.suppress(OSError):
        folder().mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.NamedTemporaryFile(dir=folder(), prefix=".", delete_on_close=False) as file:
            file.write(_seal(key, payload) + payload)
            file.close()
            os.replace(file.name, folder() / key)
