"""Splits lines into fields, whichever separator they use, and reads numbers however they are written."""

from __future__ import annotations

import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hoerg_torch.io.text import fault
from hoerg_torch.notes import note

_COMMENT = ("#", "%", "//", "```")
_SPREADSHEET_ERRORS = ("#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!")
_BRACKETED = re.compile(r"\s*(\([^()]*\)|\[[^][]*\]),?\s*")
_QUOTED = re.compile(r'"[^"]*"')
_DECIMAL_COMMAS = re.compile(
    r"[^\s,]+(\s+([^\s,]+|[-+]?\d*,\d+([eE][-+]?\d+)?%?))+|([-+]?\d+(,\d+)?\s+)+[-+]?\d+(,\d+)?"
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)
_WHOLE = re.compile(r"0|-?[1-9]\d{0,17}|-?(0|[1-9]\d{0,14})\.0|-?\d(\.\d+)?[eE]\+(0\d|1[0-4])", re.ASCII)
_SAMPLED_LINES = 200


class Row(NamedTuple):
    line: int
    fields: list[str]


def is_comment(line: str) -> bool:
    """A spreadsheet quotes a comment that holds its separator, and its error values are not comments."""
    return (line.startswith(_COMMENT) and not line.startswith(_SPREADSHEET_ERRORS)) or line.startswith(
        ('"# ', '"% ', '"%%')
    )


def split_rows(path: Path, lines: Sequence[str], delimiter: str | None = None) -> list[Row]:
    """The rows that are neither blank nor comments. Empty fields at the end of a row are dropped."""
    numbered = [(number, line) for number, line in enumerate(lines, 1) if line and not is_comment(line.lstrip())]
    if numbered and all(_BRACKETED.fullmatch(line) for _, line in numbered):  # Printed tuples or lists.
        numbered = [(number, line.strip().rstrip(",")[1:-1]) for number, line in numbered]
    if numbered and (declared := re.fullmatch(r'"?sep=(.)"?', numbered[0][1].rstrip(" "))):
        delimiter, numbered = declared[1] if delimiter is None else delimiter, numbered[1:]
    if delimiter is None:
        delimiter = _guess_delimiter([line for _, line in numbered[-_SAMPLED_LINES:]])
    rows = []
    for number, line in numbered:
        try:
            fields = _split(line, delimiter)
        except csv.Error:
            raise fault(path, number, "a quoted field is not closed on its line") from None
        if "#" in line and (error := next((field for field in fields if field in _SPREADSHEET_ERRORS), None)):
            raise fault(path, number, f"it holds the spreadsheet error {error}")
        while fields and not fields[-1]:
            fields.pop()
        if fields:
            rows.append(Row(number, fields))
    return rows


def _guess_delimiter(lines: list[str]) -> str:
    """The first separator that splits at least half the lines; otherwise any white space."""
    plain = [text for line in lines if (text := _QUOTED.sub("x", line).split(" #")[0].split("{")[0].strip("\t;,[] "))]
    for candidate in "\t;,":
        split = [line for line in plain if candidate in line]
        if candidate == "," and all(_DECIMAL_COMMAS.fullmatch(line) and _mostly_numbers(line) for line in split):
            break
        if candidate == "\t" and any(" " in line and _mostly_numbers(line) for line in split):
            continue
        if split and 2 * len(split) >= len(plain):
            return candidate
    return " "


def _mostly_numbers(line: str) -> bool:
    return all(to_number(word) is not None for word in line.split())


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == "":
        return list("".join(line.split()))
    if delimiter == " ":
        line = line.strip().rstrip(",;")
        if '"' not in line:
            return (re.split(r"\s(?:#\s|\{)", line)[0] if "#" in line or "{" in line else line).split()
        line = line.replace("\t", " ")
    if '"' in line:
        tight = re.sub(rf'"[^\S\t]+(?={re.escape(delimiter)}|$)', '"', line) if delimiter != " " else line
        return [
            field.strip()
            for field in next(csv.reader([tight], delimiter=delimiter, skipinitialspace=True, strict=True))
        ]
    return [field.strip() for field in line.split(delimiter)]


def plain_number(field: str) -> str:
    return field.lower().replace(",", ".").replace("−", "-").replace("d", "e")


def to_number(field: str) -> float | None:
    """A finite number written with a point or a comma, as a fraction or as a percentage; otherwise None."""
    text = plain_number(field)
    if _NUMBER.fullmatch(text):
        return number if math.isfinite(number := float(text)) else None
    if text.endswith("%"):
        text = text[:-1] + "/100"
    above, slash, below = (part.strip() for part in text.partition("/"))
    if slash and _NUMBER.fullmatch(above) and _NUMBER.fullmatch(below) and float(below):
        return number if math.isfinite(number := float(above) / float(below)) else None
    return None


def to_whole(field: str) -> int | None:
    """An integer, perhaps written as 3.0 or 3e0."""
    if len(field) < 100 and field.isascii() and field.isdigit():
        return int(field)
    number = None if "/" in field or "%" in field else to_number(field)
    return int(number) if number is not None and number.is_integer() else None


def typed_labels(path: Path, distinct: Sequence[str]) -> dict[str, Any]:
    """Integers if all the labels are written as such, even as 3.0; otherwise text. So "007" stays text."""
    wholes = {text: to_whole(text) if _WHOLE.fullmatch(text) else None for text in distinct}
    if None not in wholes.values():
        return wholes
    alike: dict[str, str] = {}
    for text in distinct:
        if (other := alike.setdefault(unicodedata.normalize("NFKC", text).casefold().rstrip("."), text)) != text:
            note(f"{path}: {other!r} and {text!r} look alike, and are taken as different labels")
            break
    return {text: text for text in distinct}


def heading(field: str) -> str:
    return re.sub(r"[\W_]", "", field.lower())
