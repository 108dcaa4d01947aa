"""The report's HTML. Every function here escapes the text that it is given."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from typing import Literal

_STYLE = """
:root { color-scheme: light dark; --line: #d9dee3; --calm: #e5f0fb; --caution: #fdf1cf; }
@media (prefers-color-scheme: dark) { :root { --line: #333d47; --calm: #1a2f47; --caution: #3d3312; } }
body { max-width: 60rem; margin: 1.5rem auto; padding: 0 .8rem; font: 16px/1.5 system-ui, sans-serif; }
body { overflow-wrap: break-word; }
h1 { font-size: 1.5rem; }
h2 { margin-top: 2rem; font-size: 1.2rem; }
.calm, .caution { margin: 1rem 0; padding: .4rem 1rem; border-radius: .4rem; }
.calm p, .caution p { margin: .4rem 0; }
.calm { background: var(--calm); }
.caution { background: var(--caution); }
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr)); gap: 1rem; }
figure { max-width: 42rem; margin: 0; }
figcaption { font-weight: 600; }
img { width: 100%; border-radius: .4rem; }
table { border-collapse: collapse; }
th, td { padding: .25rem 1.5rem .25rem 0; border-bottom: 1px solid var(--line); text-align: left; vertical-align: top; }
#rooms td:first-child { min-width: 6em; overflow-wrap: anywhere; }
@media (max-width: 600px) { table { width: 100%; font-size: 14px; } th, td { padding-right: .5rem; } }
"""


def document(title: str, sections: Iterable[str]) -> str:
    """Return the whole page. `sections` are HTML already."""
    body = "\n".join(sections)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>Surefix calibration report</h1>
{body}
</body>
</html>
"""


def section(name: str, heading: str, *parts: str) -> str:
    """Return a section with a heading. `parts` are HTML already. `name` is the anchor."""
    return f'<section id="{escape(name)}"><h2>{escape(heading)}</h2>\n{"".join(parts)}</section>'


def paragraph(text: str) -> str:
    """Return a paragraph of plain text."""
    return f"<p>{escape(text)}</p>\n"


def callout(style: Literal["calm", "caution"], lines: Iterable[str]) -> str:
    """Return a coloured box with a paragraph for each line."""
    return f'<div class="{style}">{"".join(map(paragraph, lines))}</div>\n'


def figure(png: bytes, description: str, caption: str = "") -> str:
    """Return a figure with its image inside it. `description` is for a screen reader."""
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return (
        f'<figure><figcaption>{escape(caption)}</figcaption><img alt="{escape(description)}" src="{source}"></figure>'
    )


def side_by_side(figures: Iterable[str]) -> str:
    """Return the figures in a row, or stacked on a narrow screen."""
    return f'<div class="figures">{"".join(figures)}</div>\n'


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table with a header row."""
    body = "".join(_row("td", row) for row in rows)
    return f"<table><thead>{_row('th', header)}</thead><tbody>{body}</tbody></table>\n"


def _row(tag: str, cells: Sequence[object]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"
