"""Text as editors and spreadsheets save it: encodings, line ends and lookalike characters."""

import codecs
import json
import re
import unicodedata
from pathlib import Path
from typing import Any

from ispac.errors import InputError
from ispac.formats.output import require_format

MAX_TEXT_BYTES = 2**28
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans({"−": "-", "\u200b": "", "\ufeff": "", "\x1a": ""})


def require_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a file" if path.is_dir() else f"{path}: no such file")


def read_text(path: Path) -> str:
    """The text with plain line ends, spaces and minus signs."""
    require_file(path)
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB for text files")
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path} is truncated or not valid {encoding} text") from None
        # Keys and numbers are ASCII, so a wrong code page can only change comments and titles.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is a binary file, but text was expected")
    return re.sub(r"\r+\n|\r", "\n", unicodedata.normalize("NFKC", text).translate(_LOOKALIKES))


def read_json(path: Path) -> dict[str, Any]:
    """One of ispac's own JSON files, with its format version checked."""
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    require_format(content.get("format_version") if isinstance(content, dict) else None, path)
    return dict(content)
