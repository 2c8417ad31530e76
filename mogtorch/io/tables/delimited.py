"""Delimited text, in pieces that each fit in memory."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from mogtorch.errors import InputError
from mogtorch.io.tables.cells import MISSING, PLAIN, read_cell
from mogtorch.io.tables.layout import HEAD_ROWS, find_layout
from mogtorch.io.tables.reading import MOST_BYTES, MOST_COLUMNS, Account, Reading, check_width
from mogtorch.io.text import as_utf8, wide_encoding

# Commas come last, since numbers may hold them.
DELIMITERS = "\t;|,"
PIECE_BYTES = 1 << 26
# Arrow parses in blocks, each of which must hold a whole row and pays for every column.
BLOCK_BYTES = 1 << 24
LONGEST_ROW = 1 << 26
# The layout is judged from this much text, or from this many rows if they are longer.
HEAD_BYTES, FEWEST_ROWS = 1 << 18, 16
_LINE = re.compile(rb"[^\r\n]*(?:\r*\n|\r)")


class DelimitedText:
    """`names` are as the file has them. `points` is false where decimal commas are usual."""

    def __init__(self, file: BinaryIO, reading: Reading, account: Account) -> None:
        self.account, self._pieces = account, _pieces(file, reading.encoding, account)
        data, self._row = next(self._pieces, b""), 1 + reading.skip_rows
        lines = list(_head(data, reading.skip_rows))
        texts = [match[0].decode().rstrip("\r\n") + "\n" for match in lines]
        given = reading.delimiter
        if texts and (stated := re.fullmatch(r'"?sep=(.)"?\s*', texts[0], re.IGNORECASE)):
            given, texts[0] = given or stated[1], "\n"
        for delimiter in DELIMITERS:
            check_width(max((text.count(delimiter) for text in texts[:4]), default=0))
        self.delimiter = given or delimiter_of(texts)
        self.points = self.delimiter != ";"
        ends, rows = [], []
        for consumed, row in _rows(texts, self.delimiter, self._row):
            ends.append(lines[consumed - 1].end())
            rows.append(row)
        # Unquoted, a field too many between commas is more likely a decimal comma.
        row_names = self.delimiter != "," or any(text.startswith('"') for text in texts[:2])
        self.names, start = find_layout(rows, reading, account, row_names)
        check_width(len(self.names))
        self._first = memoryview(data)[ends[start - 1] if start else lines[0].start() :]
        self._row += start
        # Arrow is faster when it need not work out that a column holds numbers.
        self.numeric = [
            at for at, x in enumerate(rows[-1][: len(self.names)]) if PLAIN.fullmatch(x)
        ]

    def pieces(self, text: Collection[int]) -> Iterator["Piece"]:
        """The columns in `text` stay text."""
        for data in itertools.chain([self._first], map(memoryview, self._pieces)):
            if len(data):
                piece = Piece(self, data, self._row, text)
                yield piece
                self._row += piece.rows


class Piece:
    def __init__(
        self, source: DelimitedText, data: memoryview, first_row: int, text: Collection[int]
    ) -> None:
        self.source, self.data, self.first_row, self.text = source, data, first_row, text
        self.rows = 0
        whole: Any = data.obj  # which may begin with the names
        self._quoted = whole.find(b'"', len(whole) - len(data)) >= 0

    def columns(self, as_text: bool) -> list[Any]:
        """Arrow's reading, or with rows of other lengths, the slower one of Python."""
        source, columns = self.source, None
        texts = dict.fromkeys(range(len(source.names)) if as_text else self.text, pa.string())
        if source.delimiter != " ":
            if source.numeric and not as_text:
                columns = self._arrow_columns(dict.fromkeys(source.numeric, pa.float64()) | texts)
                source.numeric = source.numeric if columns else []
            columns = columns or self._arrow_columns(texts)
        columns = columns or self._uneven_columns()
        if self._quoted:
            self._refuse_open_quotes(columns)
        self.rows = len(columns[0])
        return list(columns)

    def _arrow_columns(self, types: dict[int, Any]) -> list[Any] | None:
        names = [str(at) for at in range(len(self.source.names))]
        reading = arrow_csv.ReadOptions(
            column_names=names, block_size=max(BLOCK_BYTES, 64 * len(names))
        )
        parsing = arrow_csv.ParseOptions(
            delimiter=self.source.delimiter,
            newlines_in_values=self._quoted,
            ignore_empty_lines=False,
        )
        converting = arrow_csv.ConvertOptions(
            column_types={names[at]: kind for at, kind in types.items()},
            null_values=["", "NA"],
            true_values=[],
            false_values=[],
            check_utf8=False,
        )
        try:
            table = arrow_csv.read_csv(pa.BufferReader(self.data), reading, parsing, converting)
        except pa.ArrowInvalid:
            return None
        return list(table.columns)

    def _uneven_columns(self) -> list[Any]:
        width, rows, short = len(self.source.names), [], []
        lines = io.StringIO(str(self.data, "utf-8"), newline="")
        for number, (_, row) in enumerate(
            _rows(lines, self.source.delimiter, self.first_row), self.first_row
        ):
            if any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"row {number} has {len(row)} fields, and the table has {width}; look for a "
                    "number with a comma and no quotes, or give --delimiter or --skip-rows"
                )
            if len(row) < width and any(map(read_cell, row)):
                short.append(number)
            rows.append(row[:width] + [""] * (width - len(row)))
        if short:
            more = f" and {len(short) - 1:,} more" * (len(short) > 1)
            self.source.account.problems.append(
                f"Row {short[0]}{more} ended early; the rest was read as missing."
            )
        return [pa.chunked_array([[row[at] for row in rows]], pa.string()) for at in range(width)]

    def _refuse_open_quotes(self, columns: Sequence[Any]) -> None:
        """A quote that never closes makes one cell of the rows below it."""
        delimiter = re.escape(self.source.delimiter).replace("\\\t", "\t")
        cell = f"[^{delimiter}\\n]*"
        row = f"[\\r\\n]{cell}({delimiter}{cell}){{{min(len(columns) - 1, 999)},}}"
        for column in columns:
            if pa.types.is_string(column.type):
                at = pc.index(pc.match_substring_regex(column, row), True).as_py()
                if at >= 0:
                    raise InputError(
                        f"a quote in row {at + self.first_row} swallows the rows below; close it"
                    )


def _head(data: bytes, skipped: int) -> Iterator[re.Match[bytes]]:
    size = 0
    for at, line in enumerate(itertools.islice(_LINE.finditer(data), skipped, skipped + HEAD_ROWS)):
        if size > (HEAD_BYTES if at >= FEWEST_ROWS else BLOCK_BYTES):
            return
        size += len(line[0])
        yield line


def delimiter_of(lines: Sequence[str]) -> str:
    """The one that cuts most rows in the same number of fields."""
    bare = [
        x
        for line in lines
        if (x := re.sub(r'"[^"]*"', "", line[: 16 * MOST_COLUMNS]).strip("\r\n")).strip()
    ]
    later = bare[len(bare) // 2 :]

    def agreement(delimiter: str) -> tuple[bool, int]:
        counts = Counter(line.count(delimiter) for line in bare)
        count = (
            Counter(line.count(delimiter) for line in later).most_common(1)[0][0] if later else 0
        )
        return count > 0, counts[count] if count else sum(delimiter in line for line in later)

    best = max(DELIMITERS, key=agreement)
    names = [line for line in bare[: len(bare) // 2] if read_cell(line) is None]
    one_number = all(read_cell(line) for line in later) and not any(best in line for line in names)
    if best == "," and one_number and (names or len({line.count(",") for line in later}) > 1):
        return "\t"  # one column, whose commas are in its numbers
    spaced = [line.split() for line in later]
    counts = {len(re.findall("[^ ]+", line)) for line in [*names[-1:], *later]}
    if not agreement(best)[0] and one_number and len(counts) == 1 and min(counts) > 1:
        raise InputError(
            f"{later[0].strip()!r} could be one number or several; settle it with "
            "--delimiter space, or for one column --delimiter tab"
        )
    if (
        not agreement(best)[0]
        and not one_number
        and all(sum(bool(read_cell(x)) or x.lower() in MISSING for x in own) > 1 for own in spaced)
    ):
        return " "
    return best


def _rows(lines: Iterable[str], delimiter: str, first_row: int) -> Iterator[tuple[int, list[str]]]:
    """Each row, after the number of lines up to its end."""
    if delimiter == " ":
        lines = (line.strip().removeprefix("# ") for line in lines)
    reader, done = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for row in reader:
            done += 1
            yield reader.line_num, row
    except csv.Error:
        raise InputError(
            f"row {first_row + done} has a cell that is far too long; look for an open quote"
        ) from None


def _pieces(file: BinaryIO, encoding: str | None, account: Account) -> Iterator[bytes]:
    """UTF-8, in whole rows."""
    data = file.read(PIECE_BYTES)
    encoding = wide_encoding(data[:4096]) if encoding is None else encoding
    decoder = encoding and codecs.getincrementaldecoder(encoding)()
    rest, total, notes = b"", 0, list[str]()
    while data:
        following = file.read(PIECE_BYTES)
        if (total := total + len(data)) > MOST_BYTES:
            raise InputError(f"it holds more than the limit of {MOST_BYTES / 1e12:g} TB")
        try:
            data = rest + (decoder.decode(data, not following).encode() if decoder else data)
        except UnicodeError:
            raise InputError(f"it is not valid {encoding}; give another --encoding") from None
        end = _end_of_rows(data) if following else len(data)
        data, rest = data[:end], data[end:]
        if len(rest) > LONGEST_ROW:
            raise InputError(f"a row is longer than the limit of {LONGEST_ROW >> 20} MiB")
        if data:
            data = as_utf8(data, notes)
            for note in notes:
                account.note(f"{note} --encoding overrides.")
            yield data if data.endswith((b"\n", b"\r")) else data.removesuffix(b"\x1a") + b"\n"
        data = following


def _end_of_rows(data: bytes) -> int:
    """After the last line end that is not inside quotes, as far as their count can tell."""
    last = end = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
    first = data.find(b'"')
    quotes = data.count(b'"', first, min(end, data.rfind(b'"') + 1)) if first >= 0 else 0
    for _ in range(1000):
        if quotes % 2 == 0 or not end:
            break
        before = data.rfind(b"\n", 0, end - 1) + 1
        quotes, end = quotes - data.count(b'"', before, end), before
    return end if quotes % 2 == 0 and end else last
