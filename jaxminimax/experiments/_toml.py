"""Read a TOML file however an editor saved it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxminimax.experiments._checks import ExperimentError, hint, storable

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        source = _decode(path.read_bytes())
    except OSError as error:
        folder = path if path.is_dir() else path.parent
        nearby = sorted(str(file) for file in folder.glob("*.toml"))
        advice = f" {hint(path, nearby)}" if nearby else ""
        raise ExperimentError(f"cannot read the config: {error.strerror}.{advice}") from None
    try:
        document = tomllib.loads(source)
    except tomllib.TOMLDecodeError as error:
        raise ExperimentError(f"not valid TOML: {error}{_offending_line(source, error)}") from None
    storable(document)
    return document


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:  # a config begins with ASCII, so this is UTF-16
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # Bytes of another code page do no harm in a comment; `storable` refuses them in a value.
    source = raw.decode(encoding, errors="replace").lstrip("\N{ZERO WIDTH NO-BREAK SPACE}")
    return re.sub(r"\r+\n?", "\n", source)


def _offending_line(source: str, error: Exception) -> str:
    place = re.search(r"at line (\d+)", str(error))
    if not place:
        return "."
    line = source.split("\n")[int(place[1]) - 1].strip(" \t")
    if "\\" in line:
        return f": {line}. Write a path with / or in single quotes."
    if not line.isascii():
        return f": {line!a}. Use plain quotes and spaces."
    return f": {line}"
