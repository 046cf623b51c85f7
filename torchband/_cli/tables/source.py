"""Read a file's bytes, and find their encoding."""

import codecs
import io
import os
import re
import sys

import charset_normalizer

from torchband._cli.output import note

MOST_BYTES = 2 * 10**9
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark starts the same way
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 932, 936, 949, 950, 874)
]
_SAMPLE_BYTES = 2**16
_PIECE_BYTES = 2**22
_STRAY = re.compile(r"[\udc80-\udcff]")
_BEYOND_ASCII = re.compile(r"[^\x00-\x7f]")


def read_bytes(path: str, name: str) -> bytes:
    with open(sys.stdin.fileno() if path == "-" else path, "rb", closefd=path != "-") as file:
        size = os.fstat(file.fileno()).st_size  # 0 for a pipe
        data = io.BytesIO()
        while max(size, data.tell()) <= MOST_BYTES:
            if not data.write(file.read(_PIECE_BYTES)):
                return data.getvalue()
    raise ValueError(
        f"{name} is larger than the limit of {MOST_BYTES / 1e9:g} GB; "
        "feed it to torchband.Ridge in blocks instead"
    )


def without_stray_bytes(data: bytes, name: str) -> bytes:
    """Mend UTF-8 into which a few Western letters were pasted as single bytes."""
    if data.isascii() or _decodes(data, "utf-8") or 0 in data[:_SAMPLE_BYTES]:
        return data
    text = data.decode("utf-8", "surrogateescape")
    strays = len(_STRAY.findall(text))
    if len(_BEYOND_ASCII.findall(text)) - strays <= strays:
        return data
    note(f"{name} is UTF-8 but for {strays} of its bytes, which were read as cp1252")

    def as_western(stray: re.Match[str]) -> str:
        return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")

    return _STRAY.sub(as_western, text).encode()


def detect_encoding(data: bytes, name: str, expected_words: list[str]) -> str:
    """What the file declares, else UTF-8, else the code page that spells the expected words."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLE_BYTES]
    if sample.count(0) > len(sample) // 4:
        return "utf-16-be" if sample[::2].count(0) > sample[1::2].count(0) else "utf-16-le"
    if 0 in sample:
        line = sample.count(b"\n", 0, sample.index(0)) + 1
        raise ValueError(
            f"{name} is not a text file, as line {line} holds a NUL byte; save the table as CSV"
        )
    if data.isascii() or _decodes(data, "utf-8"):
        return "utf-8"
    pages = [page for page in _CODE_PAGES if _decodes(data, page)] or ["latin-1"]
    accented = [word.strip().casefold() for word in expected_words if not word.isascii()]
    for page in pages if accented else []:
        if all(word in sample.decode(page, "replace").casefold() for word in accented):
            return page
    # Western text has lone accents. Runs of high bytes point to another script.
    guess = None
    if re.search(rb"[\x80-\xff]{4}", sample):
        text = b" ".join(re.findall(rb"[\x40-\xff]*[\x80-\xff][\x40-\xff]*", sample))
        guess = charset_normalizer.from_bytes(text, cp_isolation=pages).best()
    encoding = pages[0] if guess is None else guess.encoding
    note(f"read {name} as {encoding}; if names look wrong, pass --encoding")
    return encoding


def _decodes(data: bytes, encoding: str) -> bool:
    pieces = (data[start : start + _PIECE_BYTES] for start in range(0, len(data), _PIECE_BYTES))
    try:
        for _ in codecs.iterdecode(pieces, encoding):
            pass
    except UnicodeDecodeError:
        return False
    return True
