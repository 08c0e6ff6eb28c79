"""A zip archive that holds a table. It is unpacked in memory, so the names in it are never used as paths."""

import contextlib
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath

from ..files import require_within_limit

_BESIDE_A_TABLE = re.compile(
    r"(^|/)(__macosx/|\.(?!/)|~\$|readme|licen[cs]e|thumbs\.db)|\.(pdf|md|html?|docx?|png)$"
)
# RuntimeError covers a password, and a method of compression that zipfile lacks.
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError


@contextlib.contextmanager
def _opened(data: bytes, path: str) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            yield archive
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is not an xlsx workbook or a zip archive that can be read ({error}): "
            "unpack it, or save it again as xlsx or CSV"
        ) from None


def is_xlsx(data: bytes, path: str) -> bool:
    with _opened(data, path) as archive:
        names = set(archive.namelist())
    if {"mimetype", "content.xml"} <= names:
        raise ValueError(f"{path} is an OpenDocument file: save it as xlsx or CSV")
    return "[Content_Types].xml" in names


def one_table(data: bytes, path: str, sheet: str | int | None) -> tuple[bytes, str, str | int | None]:
    """The content and the name of the table, and the `sheet` option unless it served to choose that."""
    with _opened(data, path) as archive:
        files = [member for member in archive.infolist() if not member.is_dir()]
        named = [
            member for member in files if sheet in (member.filename, PurePosixPath(member.filename).name)
        ]
        tables = named or [member for member in files if not _BESIDE_A_TABLE.search(member.filename.lower())]
        if not tables:
            raise ValueError(f"{path} is a zip archive with no table in it")
        if len(tables) > 1:
            names = [member.filename for member in tables[:20]]
            raise ValueError(f"{path} holds several files, {names}: name one with the sheet option")
        (table,) = tables
        require_within_limit(table.file_size, path)
        # zipfile expands a whole block of these two at once, whatever size was declared.
        if table.compress_type in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
            raise ValueError(
                f"{path} is compressed with bzip2 or LZMA: unpack it, or zip it in the usual way"
            )
        with archive.open(table) as file:
            return file.read(table.file_size + 1), f"{path}/{table.filename}", None if named else sheet
