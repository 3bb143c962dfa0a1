"""Bytes to text."""

import re

import charset_normalizer

from jnll.errors import InputError

# A header has too few letters to tell more code pages apart: with them, "µm" and "°C" come out in other scripts.
ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp1251"]
CHUNK = 64  # characters that are judged together, so that the digits below a header do not drown it
NO_TABLE = "The file is not a text table, nor xlsx, Parquet, npz, npy or a .mat file of version 5 to 7."


def decode(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be guessed."""
    notes = []
    if encoding is None:
        matches = charset_normalizer.from_bytes(
            content, chunk_size=CHUNK, threshold=1, cp_isolation=ENCODINGS, preemptive_behaviour=False
        )
        if not matches:
            raise InputError(f"{NO_TABLE} If it is text, name its encoding with --encoding.")
        encoding = min(matches, key=lambda match: match.encoding != "utf_8").encoding  # valid UTF-8 is no accident
        if encoding.startswith("cp"):
            notes.append(f"The encoding is a guess, {encoding}. If names look wrong, set it with --encoding.")
    try:
        text = content.decode(encoding)
    except (LookupError, ValueError) as error:
        raise InputError(f"The file cannot be read as {encoding}: {error}. Set another with --encoding.") from None
    if text.count("\0", 0, 4096) > min(len(text), 4096) / 4 or re.search(r"[\x01-\x08]", text[:4096]):
        raise InputError(NO_TABLE)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\0", " "), notes  # fixed-width exports pad with NUL
