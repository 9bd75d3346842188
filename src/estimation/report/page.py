"""A report as one HTML file that needs no network."""

from __future__ import annotations

import base64
import io
import numbers
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ..io.output.atomic import PathLike, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2329; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2rem; border-bottom: 1px solid #d8dde2 }
.scroll { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .8rem; border-bottom: 1px solid #e4e8ec; text-align: left }
thead th { border-bottom: 2px solid #8b96a1 }
.number { text-align: right }
caption, figcaption { color: #56616c; font-size: .9rem; text-align: left; caption-side: bottom }
figure { margin: 1rem 0 }
img { max-width: 100% }
iframe { width: 100%; border: 1px solid #d8dde2 }
.warning { background: #fff5e0; border-left: 4px solid #e69f00; padding: .5rem .8rem }
"""


class Report:
    """Collects headings, text, tables and figures in order. All text is escaped.

    Each method returns the report, so calls can be chained:

        Report("Swing").text("Radius 0.24 m.").figure(figure).save("report.html")
    """

    def __init__(self, title: str) -> None:
        self._title = title
        self._parts: list[str] = []

    def heading(self, text: str) -> Self:
        """Start a section."""
        return self._add(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> Self:
        """Add a paragraph."""
        return self._add(f"<p>{escape(text)}</p>")

    def warning(self, text: str) -> Self:
        """Add a highlighted paragraph."""
        return self._add(f'<p class="warning">{escape(text)}</p>')

    def bullets(self, items: Iterable[str]) -> Self:
        """Add a list, such as a recording's assumptions."""
        return self._add(f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>")

    def table(
        self,
        rows: Iterable[Sequence[Any]],
        *,
        header: Sequence[str] | None = None,
        caption: str | None = None,
        digits: int = 4,
    ) -> Self:
        """Add a table from rows of cells, such as `facts.items()`, with floats to `digits`."""
        if isinstance(rows, Mapping):
            raise TypeError("pass rows, such as facts.items() or zip(*columns.values())")
        cells = [[c.item() if getattr(c, "ndim", 1) == 0 else c for c in row] for row in rows]
        textual = {
            index
            for row in cells
            for index, cell in enumerate(row)
            if not (cell is None or isinstance(cell, numbers.Real))
        }

        def line(row: Sequence[Any], tag: str) -> str:
            openings = [tag if i in textual else f'{tag} class="number"' for i in range(len(row))]
            pairs = zip(openings, row, strict=True)
            return f"<tr>{''.join(f'<{o}>{_show(c, digits)}</{tag}>' for o, c in pairs)}</tr>"

        head = f"<caption>{escape(caption)}</caption>" if caption else ""
        head += f"<thead>{line(header, 'th')}</thead>" if header else ""
        body = "\n".join(line(row, "td") for row in cells)
        return self._add(f'<div class="scroll"><table>{head}<tbody>{body}</tbody></table></div>')

    def figure(self, figure: Figure, *, caption: str | None = None, dpi: float = 110) -> Self:
        """Add a matplotlib figure, drawn now and embedded as a PNG."""
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=dpi)
        source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
        below = f"<figcaption>{escape(caption)}</figcaption>" if caption else ""
        image = f'<img alt="{escape(caption or "figure")}" src="{source}">'
        return self._add(f"<figure>{image}{below}</figure>")

    def embed(self, page: str, *, title: str, height: int = 520) -> Self:
        """Add a whole HTML page, such as a 3D replay, in a sandboxed frame `height` pixels high."""
        return self._add(
            f'<iframe title="{escape(title)}" height="{int(height)}" sandbox="allow-scripts" '
            f'srcdoc="{escape(page)}"></iframe>'
        )

    def html(self) -> str:
        """Return the page."""
        title, body = escape(self._title), "\n".join(self._parts)
        return (
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n"
            f"<body>\n<h1>{title}</h1>\n{body}\n</body>\n</html>\n"
        )

    def save(self, path: PathLike, *, inputs: Iterable[PathLike] = ()) -> Path:
        """Write the page atomically, unless `path` is one of `inputs`."""
        return write_text(path, self.html(), inputs=inputs)

    def _add(self, part: str) -> Self:
        self._parts.append(part)
        return self


def _show(cell: Any, digits: int) -> str:
    if cell is None:
        return ""
    return f"{cell:.{digits}g}" if isinstance(cell, float) else escape(str(cell))
