"""Writes tables as Markdown and LaTeX. Names and messages may be the user's, so all text is escaped."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from rdcmh_jax.support.printing import printable

LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "†": r"$\dagger$",
    "‡": r"$\ddagger$",
    "–": "--",
}
PROTOCOL_CAPTIONS = {
    "encoded": "Encoded: the database is coded from the other modality alone.",
    "unified": "Unified: a database item has one code from all its modalities.",
    "unseen": "Unseen: the database is the queries' other modality, which training never saw.",
}


class Span(NamedTuple):
    text: str
    bold: bool = False
    quoted: bool = False  # from the paper, and set in italics


Cell = tuple[Span, ...]


class ScoreTable(NamedTuple):
    caption: str
    header: list[str]
    rows: list[list[Cell]]
    notes: list[str]
    label: str = ""  # what LaTeX refers to it by
    description: str = ""  # a caption that stands alone, where `caption` counts on the chapter around it


class Chapter(NamedTuple):
    title: str
    tables: Sequence[ScoreTable] = ()
    remarks: Sequence[str] = ()


def plain(text: str, *, quoted: bool = False) -> Cell:
    return (Span(text, quoted=quoted),)


def markdown(title: str, chapters: Sequence[Chapter]) -> str:
    def escape(text: str) -> str:
        return re.sub(r"[\\`*\[\]<>|&$~]|\b_+|_+\b", lambda m: "\\" + "\\".join(m[0]), printable(text))

    def cell(spans: Cell) -> str:
        return "".join(
            f"{'*' * (2 * s.bold + s.quoted)}{escape(s.text)}{'*' * (2 * s.bold + s.quoted)}" for s in spans
        )

    blocks = [f"# {escape(title)}"]
    for chapter in chapters:
        blocks.append(f"## {escape(chapter.title)}")
        blocks.append("\n".join(f"- {escape(remark)}" for remark in chapter.remarks))
        for table in chapter.tables:
            lines = [map(escape, table.header), ["---"] * len(table.header)]
            lines += [map(cell, row) for row in table.rows]
            grid = "\n".join(f"| {' | '.join(line)} |" for line in lines)
            blocks += [escape(table.caption), grid, escape(" ".join(table.notes))]
    return "\n\n".join(filter(None, blocks)) + "\n"


def latex(title: str, chapters: Sequence[Chapter], data: str = "") -> str:
    """Returns tables to `\\input`. Their labels start with `data`, so that a paper can hold several sets."""

    def span(each: Span) -> str:
        command = "textbf" if each.bold else "textit" if each.quoted else ""
        return f"\\{command}{{{_escaped(each.text)}}}" if command else _escaped(each.text)

    lines = [f"% {printable(title)}", r"% Needs \usepackage{booktabs,adjustbox}"]
    for chapter in chapters:
        lines += [f"% {printable(remark)}" for remark in chapter.remarks]
        for table in chapter.tables:
            notes = _escaped(" ".join(table.notes))
            lines += [
                "",
                r"\begin{table}[htbp]",
                r"\centering",
                f"\\caption{{{_escaped(table.description or table.caption)}}}",
                f"\\label{{tab:{slug(data, table.label)}}}",
                r"\smallskip",  # LaTeX's own classes leave no room under a caption.
                r"\begin{adjustbox}{max width=\linewidth, max totalheight=0.7\textheight}",
                f"\\begin{{tabular}}{{l{'c' * (len(table.header) - 1)}}}",
                r"\toprule",
                " & ".join(map(_escaped, table.header)) + r" \\",
                r"\midrule",
                *(" & ".join("".join(map(span, cell)) for cell in row) + r" \\" for row in table.rows),
                r"\bottomrule",
                r"\end{tabular}",
                r"\end{adjustbox}",
                *[f"\\par\\smallskip\\parbox{{\\linewidth}}{{\\footnotesize {notes}}}"] * bool(notes),
                r"\end{table}",
            ]
    return "\n".join(lines) + "\n"


def latex_figures(captions: Mapping[str, str], data: str) -> str:
    """Returns figures to `\\input`, given the caption of each file in `figures/`."""
    lines = [r"% Needs \usepackage{graphicx}, and the folder figures/ on the \graphicspath"]
    for name, caption in captions.items():
        lines += [
            "",
            r"\begin{figure}[htbp]",
            r"\centering",
            f"\\includegraphics[width=\\linewidth]{{{name}.pdf}}",
            f"\\caption{{{_escaped(caption)}}}",
            f"\\label{{fig:{slug(data, name)}}}",
            r"\end{figure}",
        ]
    return "\n".join(lines) + "\n"


def slug(*words: object) -> str:
    """Joins words into a name that LaTeX and any file system take.

    >>> slug("My data.npz", "ndcg@100", 64)
    'my-data-npz-ndcg-100-64'
    """
    return re.sub(r"[\W_]+", "-", " ".join(map(str, words)).lower()).strip("-")


def _escaped(text: str) -> str:
    return "".join(LATEX.get(character, character) for character in printable(text))
