"""Write the benchmarks' tables into the manual."""

import re
from pathlib import Path
from statistics import median

DOCS = Path(__file__).resolve().parents[1] / "docs"


def rounded(value):
    """Write two significant digits, with no exponent for hundreds."""
    # Not the package's own: the benchmarks also run with a release that lacks it.
    return f"{float(f'{value:.2g}'):g}"


def spread(values):
    """Write the median of several measurements, with their range."""
    middle, low, high = (rounded(pick(values)) for pick in (median, min, max))
    return middle if len(values) == 1 else f"{middle} ({low} to {high})"


def table(rows):
    header = list(rows[0])
    lines = [header, ["---"] * len(header), *([str(row[key]) for key in header] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write_section(page, name, rows):
    """Replace the table that follows the comment ``<!-- name -->`` in a page."""
    path, text = DOCS / page, table(rows)
    print(f"\n{text}\n", flush=True)
    marked = re.compile(rf"<!-- {re.escape(name)} -->\n(\n(\|.*\n)+)?")
    updated, count = marked.subn(lambda _: f"<!-- {name} -->\n\n{text}\n", path.read_text())
    if count != 1:
        raise ValueError(f"{path} has no place for the table {name!r}.")
    path.write_text(updated)
