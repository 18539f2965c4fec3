"""Read named columns of numbers from a CSV file, as people and spreadsheets save it."""

import csv
import pathlib
import re

import numpy as np

MISSING = ("", ".", "-", "na", "n/a", "#n/a", "nan", "null", "none")


def read_columns(path, titles):
    """The cells under each of `titles`, as text. Each title has a pattern, which must match one in
    the header, in lower case and without its spaces and punctuation. Title rows are passed over."""
    raw = pathlib.Path(path).read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    lines = [line for line in text.splitlines() if line.strip(' \t,;|-:"')]
    if not lines:
        raise ValueError("it is empty")
    tried = [(i, mark) for i in range(min(len(lines), 100)) for mark in ";\t|, "]
    start, mark = max(tried, key=lambda x: len(_places(_cells(lines[x[0]], x[1]), titles)))
    header = _cells(lines[start], mark)
    places = _places(header, titles)
    if name := next((name for name in titles if name not in places), None):
        raise ValueError(f"its header must name one column {name!r}, but is {lines[start][:200]!r}")
    rows = [_cells(line, mark) for line in lines[start + 1 :] if not line.startswith(("#", "```"))]
    rows = [row for row in rows if row != header]
    for i, row in enumerate(rows):
        if any(row[len(header) :]) or (mark == " " and len(row) < len(header)):
            raise ValueError(
                f"data row {i + 1} has {len(row)} fields, but the header {len(header)}"
            )
    return {name: [[*row, *[""] * len(header)][j] for row in rows] for name, j in places.items()}


def numbers(columns, name, may_be_missing=False):
    """One of them as floats, with NaN for what is missing. That may be allowed row by row."""
    cells, values = columns[name], []
    allowed = np.broadcast_to(may_be_missing, len(cells))
    if doubtful := _with_thousands(columns, cells):
        raise ValueError(f"{name} holds {doubtful!r}, which may be thousands. Write it plainly.")
    for i, cell in enumerate(cells):
        try:
            values.append(float(cell.replace(",", ".").replace("−", "-")))
        except ValueError:
            values.append(np.nan)
        if not (np.isfinite(values[-1]) or (allowed[i] and cell.lower() in MISSING)):
            raise ValueError(f"{name} in data row {i + 1} is not a number: {cell!r}")
    return np.array(values)


def _with_thousands(columns, cells):
    """The first cell like 1,200, or like 1.200 if the file has decimal commas."""
    grouped = r"-?[1-9]\d{0,2}%s\d{3}"
    commas = [x for column in columns.values() for x in column if re.fullmatch(r"-?\d*,\d+", x)]
    mark = "," if all(re.fullmatch(grouped % ",", x) for x in commas) else r"\."
    return next((cell for cell in cells if re.fullmatch(grouped % mark, cell)), None)


def _cells(line, mark):
    cells = next(csv.reader([line.strip(" ")], delimiter=mark, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _places(header, titles):
    words = [re.sub(r"[\W_]", "", title).lower() for title in header]
    found = {
        x: [i for i, word in enumerate(words) if re.fullmatch(titles[x], word)] for x in titles
    }
    return {name: places[0] for name, places in found.items() if len(places) == 1}
