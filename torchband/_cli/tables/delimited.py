"""The rows of a CSV file, whatever its delimiter."""

import csv
import io
import itertools
import re
from collections.abc import Iterator

from torchband._cli.tables import source
from torchband._cli.tables.layout import HEADER_LINES, Layout, best_header, leading_rows

# The comma is last, so that in a lone column it is taken for a decimal mark.
_DELIMITERS = "\t;|,"
_DELIMITER_WORDS = {"tab": "\t", r"\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
_PADDED_QUOTE = re.compile(r'" +(?=[,;|\t\r\n]|$)')


class DelimitedText:
    """A delimiter or an encoding of None is detected. The `expected` names help with both."""

    def __init__(
        self,
        data: bytes,
        name: str,
        delimiter: str | None,
        encoding: str | None,
        expected: list[str],
    ) -> None:
        self._name = name
        self._delimiter = _DELIMITER_WORDS.get(delimiter or "", delimiter)
        if self._delimiter is not None and len(self._delimiter) != 1:
            raise ValueError(f"--delimiter must be one character or 'tab', got {delimiter!r}")
        self.data = data if encoding else source.without_stray_bytes(data, name)
        self.encoding = encoding or source.detect_encoding(self.data, name, expected)

    def find_layout(self, expected: list[str]) -> Layout | None:
        lines = list(itertools.islice(self._lines(), HEADER_LINES))
        declared = re.fullmatch(r'"?sep=(.)"?[\r\n]*', lines[0]) if lines else None
        delimiters = self._delimiter or (declared and declared[1]) or _DELIMITERS
        readings = [leading_rows(each, _lenient_rows(lines, each)) for each in delimiters]
        return best_header(readings, expected)

    def rows(self, layout: Layout) -> Iterator[tuple[int, list[str]]]:
        """Each row below the header, with the line on which it starts."""
        # Only a strict reader notices an unclosed quote, but it refuses spaces after a quote.
        below = (
            _PADDED_QUOTE.sub('"', text) if '" ' in text else text
            for text in itertools.islice(self._lines(), layout.last_line, None)
        )
        reader = csv.reader(below, delimiter=layout.delimiter, skipinitialspace=True, strict=True)
        line = layout.last_line + 1
        try:
            for row in reader:
                yield line, row
                line = layout.last_line + reader.line_num + 1
        except csv.Error as error:
            raise ValueError(f"{self._name}, line {line}: {error}; is a quote left open?") from None

    def _lines(self) -> Iterator[str]:
        try:
            yield from io.TextIOWrapper(io.BytesIO(self.data), self.encoding, newline="")
        except (LookupError, UnicodeError) as error:
            raise ValueError(
                f"{self._name} cannot be read as {self.encoding} ({error}); pass another --encoding"
            ) from None


def _lenient_rows(lines: list[str], delimiter: str) -> Iterator[tuple[int, int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    first_line = 1
    try:
        for cells in reader:
            yield first_line, reader.line_num, cells
            first_line = reader.line_num + 1
    except csv.Error:
        return  # a wrong delimiter can run fields together; the rows so far still count
