"""Bytes to text."""

import codecs
import re

import charset_normalizer

from jnll.errors import InputError

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]


def decode(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be guessed."""
    notes = []
    encoding = encoding or next((name for mark, name in MARKS.items() if content.startswith(mark)), None)
    if encoding is None:
        encoding = _unmarked(content)
        if not encoding.startswith("utf"):
            notes.append(f"The encoding is a guess, {encoding}. If names look wrong, set it with --encoding.")
    try:
        text = content.decode(encoding)
    except (LookupError, ValueError) as error:
        raise InputError(f"The file cannot be read as {encoding}: {error}. Set another with --encoding.") from None
    if text.count("\0", 0, 4096) > min(len(text), 4096) / 4 or re.search(r"[\x01-\x08]", text[:4096]):
        raise InputError("The file is not a text table, nor xlsx, Parquet, npz, npy or a .mat file of version 5 to 7.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\0", " "), notes  # fixed-width exports pad with NUL


def _unmarked(content: bytes) -> str:
    start = content[:4096]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
        return "utf-8"
    except UnicodeDecodeError:
        pass
    # Digits tell a detector nothing, and neither do lone accents. Whole words of another script do.
    words = re.findall(rb"[\x80-\xff][\x40-\xff]*", content[: 2**20])[:500]
    if any(re.match(rb"[\x80-\xff]{3}", word) for word in words):
        guesses = charset_normalizer.from_bytes(b" ".join(words), cp_isolation=CODE_PAGES)
        if best := guesses.best():
            return best.encoding
    return "cp1252" if not re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "cp1250"
