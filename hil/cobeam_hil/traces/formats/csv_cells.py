"""Numbers as spreadsheets, MATLAB and Python write them."""

import math
import re

from cobeam_hil.traces.trace import TraceError

_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-"})
_INVISIBLE = "\ufeff\u200b\u200e\u200f"
_MISSING = ("", "na", "n/a", "#n/a", "null", "none")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234: a thousand, or about one
_PARTS = re.compile(r"[\d.,]+(?:[eE][-+]?\d+)?")  # the numbers in a cell such as 1.5-2e3i


def clean(cell: str) -> str:
    """Without padding, or the wrapping with which a spreadsheet keeps a cell as text."""
    cell = cell.strip().strip(_INVISIBLE).strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.strip("'") if cell.startswith("'") else cell


class Numbers:
    """Parses the cells of one file, which must keep to one decimal mark."""

    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self._certain: dict[str, str] = {}  # decimal mark -> a cell that shows it
        self._doubtful: dict[str, str] = {}
        self._certain_in_labels: set[str] = set()
        self._doubtful_labels: dict[str, str] = {}
        self._first_label: dict[str, tuple[bool, str]] = {}

    def real(self, cell: str) -> float:
        try:
            return float(self._plain(cell))
        except ValueError:
            raise ValueError(f"expected a number, got {cell!r}") from None

    def complex(self, cell: str) -> complex:
        text = re.sub(r"\*?[iIJ]\)?$", "j", self._plain(cell).lstrip("(")).rstrip(")")
        try:
            return complex(text.replace("+-", "-"))
        except ValueError:
            raise ValueError(f"expected a complex number such as 1+2i, got {cell!r}") from None

    def label(self, axis: str, cell: str) -> str:
        """One spelling for an index, so that 1, 01 and 1,0 are the same."""
        if not cell:
            raise ValueError(f"the {axis} is empty")
        try:
            number = float(cell.translate(_SIGNS).replace(",", "."))
        except ValueError:
            number = math.nan
        numeric = math.isfinite(number)
        was_numeric, first = self._first_label.setdefault(axis, (numeric, cell))
        if numeric != was_numeric:
            raise ValueError(f"the {axis} column mixes numbers and text: {first!r} and {cell!r}")
        if cell.isdecimal():
            return str(int(cell))  # exact, for a timestamp in nanoseconds
        for mark in ".," if numeric else "":
            if mark in cell and _GROUPED.fullmatch(cell):
                self._doubtful_labels.setdefault(mark, cell)
            elif mark in cell:
                self._certain_in_labels.add(mark)
        return cell if not numeric else str(int(number)) if number.is_integer() else repr(number)

    def check_consistent(self) -> None:
        marks = self._doubtful | self._certain
        if len(marks) > 1:
            raise TraceError(
                f"it mixes decimal marks or groups thousands, as in {marks['.']!r} and "
                f"{marks[',']!r}; save it with one decimal mark and no thousands separator"
            )
        # Semicolons come with decimal commas, and other delimiters with decimal points.
        grouping = "." if self._delimiter == ";" else ","
        cell = self._doubtful.get(grouping) or self._doubtful_labels.get(grouping)
        if cell and grouping not in self._certain and grouping not in self._certain_in_labels:
            raise TraceError(
                f"{cell!r} is ambiguous, since {grouping!r} may group thousands; save it without "
                "a thousands separator, and with other than three decimals"
            )

    def _plain(self, cell: str) -> str:
        if cell.lower() in _MISSING:
            return "nan"
        text = re.sub(r"\s*([-+ijIJ()])\s*", r"\1", cell.translate(_SIGNS))
        for mark in ".,":
            if mark in text and mark not in self._certain:
                parts = [part for part in _PARTS.findall(text) if mark in part]
                is_doubtful = all(map(_GROUPED.fullmatch, parts))
                (self._doubtful if is_doubtful else self._certain).setdefault(mark, cell)
        return text.replace(",", ".")
