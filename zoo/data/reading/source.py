"""From a path to its bytes, within the size limit, and from bytes to UTF-8."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

import charset_normalizer
import pyarrow as pa

MAX_BYTES = 2 * 1024**3
ZIP_MAGIC = b"PK\x03\x04"

_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: pa.input_stream(str(path), compression="zstd"),
}
# The mark of UTF-32 begins with that of UTF-16, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LATIN = ["cp1252", "cp1250"]
_OTHER_CODE_PAGES = ["cp1251", "gb18030", "cp932", "cp949", "big5"]


def check_size(size: int, max_bytes: int, what: str) -> None:
    if size > max_bytes:
        raise ValueError(f"{what} is over the limit of {max_bytes:,} bytes; raise max_bytes= to read it")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """The file's content, unpacked if it is compressed. A workbook stays packed."""
    check_size(path.stat().st_size, max_bytes, "the file")
    if not path.is_file():
        raise ValueError("this is not a regular file")
    with path.open("rb") as file:
        magic = file.read(8)
    try:
        if magic.startswith(ZIP_MAGIC):
            return _unzip(path, max_bytes)
        for prefix, opener in _STREAMS.items():
            if magic.startswith(prefix):
                return _decompress(path, opener, max_bytes)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"the compressed file cannot be unpacked: {error}") from error
    return path.read_bytes()


def _decompress(path: Path, opener: Callable[[Path], Any], max_bytes: int) -> bytes:
    # Streams do not state their size reliably, so a first pass counts it and keeps nothing.
    size = 0
    with opener(path) as stream:
        while chunk := stream.read(1 << 20):
            size += len(chunk)
            check_size(size, max_bytes, "the decompressed file")
    with opener(path) as stream:
        return stream.read(size)


def _unzip(path: Path, max_bytes: int) -> bytes:
    with zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" in archive.namelist():
            return path.read_bytes()
        members = [
            member
            for member in archive.infolist()
            if not member.is_dir() and not member.filename.startswith("__MACOSX/")
        ]
        if len(members) != 1:
            names = [member.filename for member in members[:5]]
            raise ValueError(f"the archive holds {len(members)} files {names}; unpack it and read one")
        check_size(members[0].file_size, max_bytes, "the decompressed file")
        with archive.open(members[0]) as stream:
            return stream.read(members[0].file_size)


def to_utf8(data: bytes, encoding: str | None) -> bytes:
    """The text in UTF-8, with Unix line ends and no byte-order mark."""
    if encoding is not None or not data.isascii() or b"\0" in data[:64]:
        encoding = encoding or _find_encoding(data)
        try:
            data = data.decode(encoding).encode().removeprefix(codecs.BOM_UTF8)
        except (UnicodeError, LookupError) as error:
            raise ValueError(f"the text cannot be decoded ({error}); pass the right encoding=") from error
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _find_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:200]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    try:
        data.decode()
    except UnicodeDecodeError:
        return _find_code_page(data)
    return "utf-8"


def _find_code_page(data: bytes) -> str:
    """Code pages agree on digits, so a wrong guess can garble a name but cannot change a number."""
    lines = (line[0] for line in re.finditer(rb"[^\r\n]+", data) if not line[0].isascii())
    sample = b"\n".join(islice(lines, 200))
    # Latin scripts have an accent here and there, and other scripts have whole words beyond ASCII.
    code_pages = _OTHER_CODE_PAGES if re.search(rb"[\x80-\xff]{4}", sample) else _LATIN + _OTHER_CODE_PAGES
    matches = charset_normalizer.from_bytes(sample, cp_isolation=code_pages, threshold=1.0)
    best = matches.best()
    if best is None:
        raise ValueError("the file is not text in a known encoding; pass encoding= if it is text")
    # A few accents fit many code pages equally well. The commonest one then wins.
    for match in matches:
        if "cp1252" in match.could_be_from_charset and match.chaos <= best.chaos:
            return "cp1252"
    return best.encoding
