"""The bytes of a file, within the size limit, and the text that they spell."""

import codecs
import gzip
import io
import os
import re
import zlib

SIZE_LIMIT = 2**30
"""The most bytes that a file may hold after decompression."""

_BLOCK = 2**20
_BEST_GZIP_RATIO = 1032
# UTF-32 comes first because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_ESCAPED_TO_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
_NOT_WESTERN = re.compile(r"[^\x00-\x7fÀ-ÖØ-öø-ÿŠšŽžŒœ\xa0€£‘’“”«»–—®™©°ºª´]|[À-ÿ]{3}|£[^\W\d]|[^\W\d]£")


def require_within_limit(size: int, path: str, remark: str = "") -> None:
    if size > SIZE_LIMIT:
        raise ValueError(
            f"{path} is past the size limit of {SIZE_LIMIT / 2**30:g} GiB, counted after decompression{remark}. "
            "Leave out the columns that are not needed, or pass a DataFrame, which has no limit"
        )


def read_bytes(path: str) -> bytes:
    """The content of a file, with any gzip undone."""
    if os.path.isdir(path) or not os.path.exists(path):
        raise FileNotFoundError(f"there is no file {path}")
    require_within_limit(os.path.getsize(path), path)
    content = io.BytesIO()
    with open(path, "rb") as file:
        # A pipe does not know its size.
        while block := file.read(_BLOCK):
            content.write(block)
            require_within_limit(content.tell(), path)
    return gunzipped(content.getvalue(), path)


def gunzipped(data: bytes, path: str) -> bytes:
    if not data.startswith(b"\x1f\x8b"):
        return data
    declared = int.from_bytes(data[-4:], "little")
    if declared <= _BEST_GZIP_RATIO * len(data):
        require_within_limit(declared, path, " (or else it was cut short)")
    try:
        # The declared size wraps at 4 GiB and covers only the last member, so count before keeping anything.
        with gzip.open(io.BytesIO(data)) as file:
            while file.read(_BLOCK):
                require_within_limit(file.tell(), path)
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is a damaged gzip file: {error}") from None


def decode(data: bytes, encoding: str | None, path: str) -> tuple[str, bool]:
    """The text, and whether Windows-1252 had to be assumed for bytes that are not UTF-8."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    encoding = encoding or _unmarked_utf16(data[:4096])
    try:
        return data.decode(encoding or "utf-8"), False
    except LookupError:
        raise ValueError(f"the encoding option must be a name such as cp1252, not {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding is None:
            return data.decode("utf-8", "surrogateescape").translate(_ESCAPED_TO_WESTERN), True
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(
            f"{path}, line {line} is not {encoding} text: the file is damaged, or needs another encoding option"
        ) from None


def looks_western(text: str) -> bool:
    """Other code pages, taken for Windows-1252, give runs of accented letters and stray symbols."""
    return text.isascii() or not _NOT_WESTERN.search(text)


def _unmarked_utf16(start: bytes) -> str | None:
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
