"""Bytes to text."""

import re

import charset_normalizer

from jnll.errors import InputError

# A header has too few letters to tell more code pages apart: with them, "µm" and "°C" come out in other scripts.
# A lone letter such as Ø reads as well in both, and then the earlier one counts.
ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp1251"]
NO_TABLE = "The file is not a text table, nor xlsx, Parquet, npz, npy or a .mat file of version 5 to 7."
_NOT_ASCII = re.compile(r'[^,;|"\t\r\n]{0,20}[^\0-\x7f][^,;|"\t\r\n]{0,20}')  # with the rest of its cell


def decode(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be guessed."""
    is_guessed = encoding is None
    if encoding is None:
        matches = charset_normalizer.from_bytes(
            content,
            chunk_size=128,  # few characters, so that the digits below a header do not drown it
            threshold=1,
            cp_isolation=ENCODINGS,
            preemptive_behaviour=False,
        )
        if not matches:
            raise InputError(f"{NO_TABLE} If it is text, name its encoding with --encoding.")
        encoding = min(matches, key=_rank).encoding
    try:
        text = content.decode(encoding)
    except (LookupError, ValueError) as error:
        raise InputError(f"The file cannot be read as {encoding}: {error}. Set another with --encoding.") from None
    if text.count("\0", 0, 4096) > min(len(text), 4096) / 4 or re.search(r"[\x01-\x08]", text[:4096]):
        raise InputError(NO_TABLE)
    notes = []
    if is_guessed and encoding.startswith("cp") and (name := _NOT_ASCII.search(text)):
        notes.append(f"The encoding is a guess, {encoding}, which gives {name[0]!r}. If that is wrong, set --encoding.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\0", " "), notes  # fixed-width exports pad with NUL


def _rank(match: charset_normalizer.CharsetMatch) -> tuple[bool, float, int]:
    """Valid UTF-8 is no accident, so it comes first."""
    return match.encoding != "utf_8", match.chaos, ENCODINGS.index(match.encoding)
