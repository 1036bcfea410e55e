"""This module tells a file's format by its first bytes, and opens any gzip or zip around it."""

import gzip
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, cast

from distsi_flower.errors import DataError, InputError
from distsi_flower.spelling import marked_encoding

from ..raw import MAX_WORKBOOK_BYTES, check_size

_BLOCK_BYTES = 2**19

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "xls": rb"\xd0\xcf\x11\xe0|\x09[\x00\x02\x04\x08][\x04-\x10]\x00..\x10\x00",
    "parquet": rb"PAR1[^ -~]",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]@\(#\)",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "por": rb".{200,480}SPSSPORT[A-Z]\w/",
}

# Formats that are not read, by what a message calls them.
_OTHER_SIGNATURES = {
    "a PDF document": rb"%PDF-",
    "R's own format": rb"(RD[XA]\d\n)?X\n\x00\x00\x00",
    "an Arrow or Feather file": rb"ARROW1\x00|FEA1\x00",
    "an SQLite database": rb"SQLite format 3\x00",
    "an SPSS file with a password": rb"\x1c\x00{7}ENCRYPTED",
    "a library packed by SAS's PROC CPORT": rb"\*\*COMPRESSED\*\* |LIB CONTROL ",
    "packed by another method than zip or gzip": (
        rb"BZh\d1AY&SY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar[\x00 ]"
    ),
}
_OTHER_TEXTS = {
    "JSON": r'\[\s*[\[{]\s*["\[{\d-]|\{\s*"[^"\n]*"\s*:',
    "a web page (HTML)": (
        r"(<\?xml[^>]*>\s*)?<(!doctype html|!--|(html|head|meta|style|body|div|table|h\d|p)[\s>])"
        r"|MIME-Version:"
    ),
    "XML": r"<\?xml|<\w+ [^>]*xmlns",
}
_OTHER_ZIPS = {
    "xl/workbook.bin": "a binary Excel workbook (xlsb)",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "Index/Document.iwa": "an Apple Numbers document",
}
_NO_TABLE = re.compile(
    r"(^|/)(\.|__MACOSX/|~\$|readme|licen[cs]e|thumbs\.db$|desktop\.ini$)|\.(md|pdf|docx?)$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class StoredTable:
    """A StoredTable can `open` a table's bytes, out of any gzip or zip. `size` is that on disk."""

    kind: str
    open: Callable[[], IO[bytes]]
    size: int

    def blocks(self) -> Iterator[bytes]:
        """Yield the bytes in blocks, and raise once they pass the limit on size."""
        unpacked = 0
        with self.open() as file:
            while block := file.read(_BLOCK_BYTES):
                unpacked += len(block)
                check_size(unpacked, self.size)
                yield block


def stored_table(path: Path) -> StoredTable:
    size = path.stat().st_size
    check_size(size, size)
    stored = _identify(lambda: path.open("rb"), size)
    if stored.kind == "gzip":
        stored = _identify(lambda: cast("IO[bytes]", gzip.open(path)), size, is_packed=True)  # noqa: SIM115
    elif stored.kind == "zip":
        stored = _identify(partial(_only_member, path), size, is_packed=True)
    if stored.kind in ("gzip", "zip"):
        raise InputError("The file is an archive that holds another archive. Unpack it.")
    return stored


def _identify(open_: Callable[[], IO[bytes]], size: int, *, is_packed: bool = False) -> StoredTable:
    with open_() as file:
        start = file.read(4096)
    kind = next((k for k, mark in _SIGNATURES.items() if re.match(mark, start, re.DOTALL)), "text")
    stored = StoredTable(kind, open_, size)
    if kind == "text":
        _refuse_other_formats(start)
    elif is_packed:
        # The reader seeks. It does so in memory, so that no copy of the rows is on disk.
        stored = replace(stored, open=partial(io.BytesIO, b"".join(stored.blocks())))
    return replace(stored, kind=_kind_of_zip(stored)) if kind == "zip" else stored


def _refuse_other_formats(start: bytes) -> None:
    for name, mark in _OTHER_SIGNATURES.items():
        if re.match(mark, start, re.DOTALL):
            raise _not_read(name)
    text = start.decode(marked_encoding(start) or "utf-8", errors="replace").lstrip()
    for name, pattern in _OTHER_TEXTS.items():
        if re.match(pattern, text, re.IGNORECASE):
            raise _not_read(name)


def _not_read(name: str) -> InputError:
    return InputError(
        f"The file is {name}, whatever its name says, and that is not read. Open it in a program "
        "that can, and save the table as CSV or xlsx."
    )


def _kind_of_zip(stored: StoredTable) -> str:
    with stored.open() as file, zipfile.ZipFile(file) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
        # The standard lets an OpenDocument file go without its `mimetype`.
        is_ods = "content.xml" in sizes and (
            "mimetype" in sizes or b":opendocument:" in archive.open("content.xml").read(4096)
        )
    for member, name in _OTHER_ZIPS.items():
        if member in sizes:
            raise _not_read(name)
    if not is_ods and sizes.keys().isdisjoint({"[Content_Types].xml", "xl/workbook.xml"}):
        return "zip"
    check_size(sum(sizes.values()), stored.size, MAX_WORKBOOK_BYTES)
    return "ods" if is_ods else "xlsx"


def _only_member(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        files = [each for each in archive.infolist() if not each.is_dir()]
        members = [each for each in files if not _NO_TABLE.search(each.filename)] or files
        if not members:
            raise InputError("The zip is empty. Check that the export finished.")
        if len(members) > 1:
            raise DataError(
                f"The zip holds {len(members)} files that could be the table. Unpack it, and name "
                "the table's own file.",
                detail=f"It holds {archive.namelist()[:200]}.",
            )
        check_size(members[0].file_size, path.stat().st_size)
        try:
            return archive.open(members[0])
        except RuntimeError:
            raise InputError(
                "The zip has a password, or is packed by an unusual method. Unpack it, and name "
                "the table's own file."
            ) from None
