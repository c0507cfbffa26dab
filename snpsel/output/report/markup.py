"""HTML from plain values. Everything that comes in as a `str` is escaped, so names stay text."""

import base64
from collections.abc import Iterable
from html import escape
from typing import Any

STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d2430; max-width: 960px; margin: 2em auto;
  padding: 0 1em }
h1 { font-size: 1.6em; margin-bottom: .2em }
h2 { font-size: 1.2em; margin: 1.6em 0 .3em }
h3 { font-size: 1em; margin: 1.2em 0 0 }
p { margin: .3em 0 }
h1, h2, h3, p, dd, aside { overflow-wrap: anywhere }
img { max-width: 100%; vertical-align: top }
figure { display: inline-block; vertical-align: top; margin: 0; width: 470px; max-width: 100% }
/* A shadow at the right edge shows that a table goes on. White covers it at the table's end. */
div { overflow-x: auto; background: linear-gradient(#fff, #fff) right / 18px 100% no-repeat local,
  linear-gradient(to left, #0006, #0000) right / 18px 100% no-repeat scroll }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums;
  margin: .5em 0 }
th, td { text-align: left; vertical-align: top; padding: 3px 16px 3px 0;
  border-bottom: 1px solid #e2e6ea; white-space: nowrap }
td:last-child { white-space: normal; overflow-wrap: anywhere; min-width: 9em }
td details p { min-width: 16em }
aside { background: #fff4e5; border-left: 3px solid #d1491f; padding: .4em .8em; margin: .5em 0 }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .25em 1.2em }
dt { font-weight: 600 }
dd { margin: 0 }
summary { cursor: pointer }
@media (max-width: 600px) {
  body { margin: 1em auto }
  th, td { padding-right: 8px }
  dl { display: block }
  dd { margin-bottom: .5em }
}
"""
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Html(str):
    """Markup that is safe as it is."""


def _safe(value: Any) -> str:
    if isinstance(value, Html):
        return value
    if value is None:
        return "NA"
    return escape(f"{value:.4g}" if isinstance(value, float) else str(value))


def tag(name: str, *content: Any) -> Html:
    return Html(f"<{name}>{''.join(map(_safe, content))}</{name}>\n")


def table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> Html:
    top = tag("tr", *(tag("th", name) for name in header))
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("div", tag("table", top, *body))


def definitions(rows: Iterable[tuple[str, str]]) -> Html:
    return tag("dl", *(Html(tag("dt", term) + tag("dd", text)) for term, text in rows))


def folded(summary: str, *content: Any) -> Html:
    return tag("details", tag("summary", summary), *content)


def picture(svg: bytes, description: str, on_a_phone: bytes | None = None) -> Html:
    def source(drawn: bytes) -> str:
        return f"data:image/svg+xml;base64,{base64.b64encode(drawn).decode()}"

    image = Html(f'<img alt="{escape(description)}" src="{source(svg)}">\n')
    if on_a_phone is None:
        return image
    narrow = Html(f'<source media="(max-width: 600px)" srcset="{source(on_a_phone)}">')
    return tag("picture", narrow, image)


def document(title: str, body: Iterable[Html]) -> str:
    head = Html(
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}"><style>{STYLE}</style>'
    )
    parts = tag("head", head, tag("title", title)) + tag("body", *body)
    return f'<!DOCTYPE html>\n<html lang="en">{parts}</html>\n'
