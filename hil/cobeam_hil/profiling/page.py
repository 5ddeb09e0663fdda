"""A profile as one HTML file that needs nothing else."""

import base64
from collections.abc import Iterable
from html import escape

from cobeam_hil.common import wording
from cobeam_hil.profiling import tables
from cobeam_hil.profiling.phases import TIMELINE_SLOTS
from cobeam_hil.replay.engine import Report
from cobeam_hil.replay.tables import methods_tables
from cobeam_hil.replay.wording import about_replay

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; margin: 2rem auto; max-width: 72rem; padding: 0 1rem;
       color: #1c2430; background: #fff; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.05rem; margin: 1.5rem 0 .4rem }
.verdict { background: #eef4fa; border-left: 4px solid #1f6fb2; padding: .6rem 1rem }
.tables { display: flex; flex-wrap: wrap; gap: 0 3rem }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(30rem, 100%), 1fr));
         gap: 0 2rem }
img { width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .15rem .6rem; text-align: right; border-bottom: 1px solid #dde3ea }
th { vertical-align: bottom }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
/* On a narrow screen a row becomes a list, with each column's name beside its value. */
@media (max-width: 48rem) {
  section { flex: 1 1 18rem } table { width: 100% } thead { display: none }
  tr { display: block; margin-bottom: .8rem } td:first-child { font-weight: 600 }
  td { display: flex; justify-content: space-between; gap: 1rem; padding: .1rem 0 }
  td::before { content: attr(data-column); text-align: left }
}
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _text(tag: str, text: str) -> str:
    return f"<{tag}>{escape(wording.printable(text))}</{tag}>"


def _cell(column: str, text: str) -> str:
    return f'<td data-column="{escape(column)}">{escape(wording.printable(text))}</td>'


def _table(table: wording.Table) -> str:
    head = "".join(_text("th", name) for name in table.columns)
    rows = "".join(f"<tr>{''.join(map(_cell, table.columns, row))}</tr>" for row in table.rows)
    return (
        f"<section>{_text('h2', table.title)}"
        f"<table><thead><tr>{head}</tr></thead>{rows}</table></section>"
    )


def render(report: Report, plots: Iterable[tuple[str, bytes]]) -> str:
    """A plot is its title and its SVG.

    Plots take seconds to draw, so an interrupted profile has none.
    """
    title = f"cobeam profile: {report['trace']['source']}"
    facts = about_replay(report)
    if report["slots"] > TIMELINE_SLOTS:
        facts = [*facts, f"The timeline shows the first {TIMELINE_SLOTS} slots."]
    every_table = [*methods_tables(report), *tables.of_profile(report)]
    pictures = "".join(
        f'<section>{_text("h2", name)}<img alt="{escape(name)}" '
        f'src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"></section>'
        for name, svg in (() if report["interrupted"] else plots)
    )
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="cobeam-format-version" content="{report["format_version"]}">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
{_text("title", title)}<style>{_STYLE}</style></head>
<body>{_text("h1", title)}
<div class="verdict">{_text("strong", tables.verdict(report))}</div>
<ul>{"".join(_text("li", fact) for fact in facts)}</ul>
<div class="tables">{"".join(map(_table, every_table))}</div>
<div class="plots">{pictures}</div>
</body></html>
"""
