"""Reads a text file as people save it: compressed or not, in any common encoding, with any line ends."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import unicodedata
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from hoerg_torch.notes import note

PathLike: TypeAlias = str | os.PathLike[str]

MAX_TEXT_BYTES = 1 << 30
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def fault(path: Path, line: int | None, cause: str) -> ValueError:
    return ValueError(f"{path}{'' if line is None else f', line {line}'}: {cause}")


def as_path(path: PathLike) -> Path:
    return Path(os.path.expanduser(path))  # `Path.expanduser` raises for an unknown user.


def read_lines(path: Path, encoding: str | None = None) -> list[str]:
    text = _decode(path, _read(path), encoding).replace("\ufeff", "").removesuffix("\x1a")
    if control := re.search(r"[\x00-\x08\x0e-\x1b]", text):
        line = text.count("\n", 0, control.start()) + 1
        raise fault(path, line, "this is not a text file, or it is damaged (it has control characters)")
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _read(path: Path) -> bytes:
    too_large = fault(path, None, f"a text file is limited to {MAX_TEXT_BYTES >> 30} GB, uncompressed")
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise too_large
    content = path.read_bytes()
    if content.startswith(b"PK\x03\x04"):
        raise fault(path, None, "this is a zip archive or a workbook; unpack it, or save it as CSV")
    for magic, decompress in _COMPRESSIONS.items():
        if content.startswith(magic):
            try:
                with decompress(io.BytesIO(content)) as file:
                    content = file.read(MAX_TEXT_BYTES + 1)
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                raise fault(path, None, f"the compressed file is truncated or damaged ({error})") from None
            break
    if len(content) > MAX_TEXT_BYTES:
        raise too_large
    return content


def _decode(path: Path, content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:4096].count(0) > len(content[:4096]) // 4:
        encoding = "utf-16-le" if content[1:4096:2].count(0) > content[:4096:2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding is not None or not content.decode("utf-8", "ignore").isascii():
            line = content[: error.start].decode(encoding or "utf-8", "ignore").count("\n") + 1
            cause = f"the text is damaged, or is not {encoding or 'UTF-8'}; give its encoding"
            raise fault(path, line, cause) from None
    text = content.decode("cp1252", "surrogateescape")
    if re.search("[\udc80-\udcff]", text):
        text = content.decode("latin-1")
    if "\x00" not in text:
        note(f"{path} is not UTF-8, and was read as Windows-1252; give the encoding if names look wrong")
    return text
