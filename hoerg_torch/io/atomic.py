"""Writes a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

UNFINISHED = ".unfinished-"


@contextmanager
def replacing(path: Path, *, staging: Path | None = None, sync: bool = True) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` when the block ends without an error.

    It is written in `staging`, a folder on the same disk. Without `sync` a power cut may damage it.
    """
    target = path.resolve()
    temporary = (staging or target.parent) / f"{UNFINISHED}{secrets.token_hex(8)}"
    try:
        with temporary.open("xb") as file:
            yield file
            if sync:
                file.flush()
                os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)
