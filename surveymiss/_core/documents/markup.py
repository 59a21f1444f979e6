"""Pages as LaTeX, HTML and Markdown. Every label is escaped, so that it stays text."""

import html
import re
from collections.abc import Callable, Mapping, Sequence

from surveymiss._core.documents.page import Cell, Page, lines_of, marks_of
from surveymiss._core.errors import DataError

# A table with more rows than this does not fit a page, so it cannot be a float.
_MOST_ROWS_IN_FLOAT = 40
# About as many characters fit a line of an article, in its own type and in small type.
_LINE, _SMALL_LINE = 72, 86
_GREEK = "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
_IN_MATHEMATICS = dict(zip("αβγδεζηθκλμνξπρστφχψω", (f"\\{name}" for name in _GREEK.split()), strict=True)) | {
    "−": "-",
    "≤": r"\le",
    "≥": r"\ge",
    "×": r"\times",
    "∞": r"\infty",
    "←": r"\leftarrow",
    "→": r"\rightarrow",
}
_LATEX = str.maketrans(
    {symbol: f"\\{symbol}" for symbol in "&%$#_{}"}
    | {symbol: f"${command}$" for symbol, command in _IN_MATHEMATICS.items()}
    # In braces these start no option after a line break, and join no ligature.
    | {symbol: f"{{{symbol}}}" for symbol in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
    }
)
STYLE = """<style>
table.surveymiss { border-collapse: collapse; font-family: sans-serif; margin-top: 2em; }
.surveymiss caption { font-weight: bold; text-align: left; padding-bottom: 0.4em; }
.surveymiss thead, .surveymiss tbody { border-top: 1px solid; border-bottom: 1px solid; }
.surveymiss th, .surveymiss td { padding: 0.2em 0.7em; text-align: right; }
.surveymiss .stub { text-align: left; }
.surveymiss .indented { padding-left: 2em; }
.surveymiss tfoot td { text-align: left; font-size: smaller; max-width: 0; }
</style>"""
_END_OF_HTML = b"</body>"


def _marked(page: Page, escape: Callable[[str], str], raised: str) -> tuple[Callable[[Cell], str], list[str]]:
    """A function that writes a cell with its marks, and the lines beneath the table. `raised` has {} for a mark."""
    footnotes: Mapping[str, str] = page.footnotes()

    def write(cell: Cell) -> str:
        return escape(cell.text) + (raised.format(marks_of(cell, footnotes)) if cell.notes else "")

    notes = [f"{raised.format(mark)} {escape(note)}" for note, mark in footnotes.items()]
    return write, [*notes, *map(escape, page.remarks)]


def _latex_text(text: str) -> str:
    return re.sub(r"(?<=[-',])(?=[-',])", "{}", text.translate(_LATEX))


def latex(page: Page, earlier: bytes | None) -> bytes:
    """A table to \\input, in a document that uses booktabs, and longtable if it is long."""
    write, notes = _marked(page, _latex_text, r"\textsuperscript{{{}}}")

    gaps = 2 * len(page.header)
    wanted, widths = page.widths(), page.widths(max(_SMALL_LINE - gaps, gaps))

    def boxed(text: str, column: int) -> str:
        """A cell of a column that must wrap. This needs no package."""
        if widths[column] == wanted[column] or not text:
            return text
        side = "raggedright" if column < page.stubs else "raggedleft"
        return f"\\parbox[t]{{{widths[column] / _SMALL_LINE:.3f}\\linewidth}}{{\\{side} {text}\\strut}}"

    def heading(cell: Cell, column: int) -> str:
        lines = lines_of(write(cell))
        if len(lines) == 1 or column < page.stubs:
            return boxed(write(cell), column)
        return "\\shortstack[r]{" + r"\\".join(lines) + "}"

    def line(cells: Sequence[Cell]) -> str:
        return " & ".join(boxed("\\quad " * c.is_indented + write(c), i) for i, c in enumerate(cells)) + r" \\"

    columns = "l" * page.stubs + "r" * (len(widths) - page.stubs)
    size = r"\footnotesize\setlength{\tabcolsep}{3pt}" if sum(wanted) + gaps > _LINE else ""
    caption = f"\\caption{{{_latex_text(page.title)}}}"
    head = [r"\toprule", " & ".join(heading(c, i) for i, c in enumerate(page.header)) + r" \\", r"\midrule"]
    body = [*map(line, page.rows), r"\bottomrule"]
    foot = [r"\par\smallskip{\footnotesize\raggedright", *(f"{note}\\par" for note in notes), "}"] if notes else []
    if len(page.rows) <= _MOST_ROWS_IN_FLOAT:
        table = [f"\\begin{{tabular}}{{{columns}}}", *head, *body, r"\end{tabular}"]
        lines = [r"% Needs \usepackage{booktabs}.", r"\begin{table}[htbp]", caption, r"\smallskip\centering" + size]
        lines += [*table, *foot, r"\end{table}"]
    else:
        lines = [r"% Needs \usepackage{booktabs,longtable}.", "{" + size, f"\\begin{{longtable}}{{{columns}}}"]
        lines += [caption + r" \\", *head, r"\endfirsthead", *head, r"\endhead", *body, r"\end{longtable}}", *foot]
    return _after(earlier, lines)


def html_table(page: Page) -> str:
    write, notes = _marked(page, html.escape, "<sup>{}</sup>")

    def line(cells: Sequence[Cell], tag: str) -> str:
        classes = [
            (' class="stub indented"' if cell.is_indented else ' class="stub"') * (index < page.stubs)
            for index, cell in enumerate(cells)
        ]
        tagged = (f"<{tag}{own}>{write(cell)}</{tag}>" for own, cell in zip(classes, cells, strict=True))
        return f"<tr>{''.join(tagged)}</tr>"

    title = html.escape(page.title)
    lines = [
        f'<table class="surveymiss tex2jax_ignore mathjax_ignore"><caption>{title}</caption>',
        f"<thead>{line(page.header, 'th')}</thead><tbody>",
        *(line(row, "td") for row in page.rows),
        "</tbody><tfoot>",
        *(f'<tr><td colspan="{len(page.header)}">{note}</td></tr>' for note in notes),
        "</tfoot></table>\n",
    ]
    return "\n".join(lines)


def hypertext(page: Page, earlier: bytes | None) -> bytes:
    title = html.escape(page.title)
    head = f'<!DOCTYPE html>\n<html><head><meta charset="utf-8"><title>{title}</title>\n{STYLE}</head><body>\n'
    before, end, after = (earlier or f"{head}</body></html>\n".encode()).rpartition(_END_OF_HTML)
    if not end:
        raise DataError("append=True needs a whole HTML page, with </body>. Save to a new file.")
    return before + html_table(page).encode() + end + after


def _markdown_text(text: str) -> str:
    """Escape the marks of emphasis, links, tags, tables and mathematics; bare addresses; and a list's start."""
    text = re.sub(r"[\\`*_\[\]<>|&~$^@#{}]|:(?=\S)|(?<=www)\.", r"\\\g<0>", text.strip())
    return re.sub(r"^(\d+(?=[.)] )|(?=[-+][- ]))", r"\1\\", text)


def markdown(page: Page, earlier: bytes | None) -> bytes:
    write, notes = _marked(page, _markdown_text, "<sup>{}</sup>")

    def line(cells: Sequence[Cell]) -> str:
        return "| " + " | ".join("&emsp;" * cell.is_indented + write(cell) for cell in cells) + " |"

    rule = "|" + "---|" * page.stubs + "--:|" * (len(page.header) - page.stubs)
    lines = [f"**{_markdown_text(page.title)}**", "", line(page.header), rule, *map(line, page.rows)]
    return _after(earlier, [*lines, *(f"\n{note}" for note in notes)])


def _after(earlier: bytes | None, lines: Sequence[str]) -> bytes:
    return (earlier.rstrip() + b"\n\n" if earlier else b"") + "\n".join([*lines, ""]).encode()
