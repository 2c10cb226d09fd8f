"""LaTeX that a person can edit. Tables need no package, fit an ``article`` page, and are ASCII.

Lengths are in em of the tables' font, and are estimated a little above those of Computer Modern.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import PurePosixPath

from sdlps_cli.console import printable
from sdlps_cli.report.formats import Table, column_groups, unique_name

_PAGE_WIDTH, _PAGE_LINES = 40.0, 43
_PADDING = 0.95  # on both sides of a column together
_WIDEST_FIRST, _WIDEST, _NARROWEST = 15.0, 30.0, 8.0
_LONGEST_CELL, _LONGEST_PADDED = 300, 40  # characters
_HEADING_LINES = 3
_FLOATS_AT_ONCE = 12  # LaTeX stops with an error when too many wait for a page.

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
_GREEK += "varsigma sigma tau upsilon phi chi psi omega"
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_MATHS = {
    "±": "pm",
    "\u00d7": "times",
    "≤": "leq",
    "≥": "geq",
    "≈": "approx",
    "→": "to",
    "∞": "infty",
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0307\u0308\u030a\u030c\u0327", "`'^~=.\"rvc", strict=True)
)
_SYMBOLS = (
    {symbol: f"\\{symbol}" for symbol in "&%$#_{}"}
    | {symbol: f"$\\{name}$" for symbol, name in _MATHS.items()}
    | {
        letter: f"$\\{name}$"
        for place, small in enumerate(_GREEK.split())
        for letter, name in ((chr(0x3B1 + place), small), (chr(0x391 + place), small.title()))
        if name in _CAPITALS.split() or (name.islower() and name != "omicron")
    }
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # After a line break, [ and * would be read as its options.
        "*": "{*}",
        "`": "{}`{}",
        "ß": r"{\ss}",
        "ø": r"{\o}",
        "\u2013": r"\textendash{}",
        "\u2014": r"\textemdash{}",
        "\u2019": "'",
    }
)


def _letters(text: str) -> list[tuple[str, float]]:
    """Each character's LaTeX and width. One that LaTeX lacks is shown by its code point."""
    letters = []
    for letter in unicodedata.normalize("NFKC", printable(text)):
        base, *marks = list(unicodedata.normalize("NFD", letter))
        if letter in _SYMBOLS or letter.isascii():
            letters.append((_SYMBOLS.get(letter, letter), _width(letter)))
        elif base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
            letters.append((f"\\{_ACCENTS[marks[0]]}{{{base}}}", _width(base)))
        else:
            letters.append((f"{{[}}U+{ord(letter):04X}]", 5.6))
    return letters


def _width(letter: str) -> float:
    if letter in " ,.:;!'-ilfj":
        return 0.34
    if letter in "rst()":
        return 0.4
    if letter.isascii() and (letter.islower() or letter.isdigit()) and letter not in "mw":
        return 0.5 if letter in "0123456789acegoz" else 0.56
    return 1.05 if letter in "MW" or not (letter.isascii() or letter == "±") else 0.85


def _length(text: str) -> float:
    minus_signs = len(re.findall(r"(?:^| )-\d", text))
    return sum(width for _, width in _letters(text)) + 0.5 * minus_signs


def _filled(parts: Iterable[str], room: float, joiner: str = "") -> list[str]:
    """The parts, joined into as few runs as fit the room."""
    runs: list[str] = []
    for part in parts:
        if runs and _length(runs[-1] + joiner + part) <= room + 1e-9:
            runs[-1] += joiner + part
        else:
            runs.append(part)
    return runs


def _pieces(word: str, room: float) -> list[str]:
    """The word whole if it fits. Otherwise it is cut after its punctuation, or else anywhere."""
    if _length(word) <= room:
        return [word]
    parts = re.findall(r"[^/_,:=-]+[/_,:=-]*|[/_,:=-]+", word)
    return _filled((piece for part in parts for piece in _filled(part, room)), room)


def _text(text: str, room: float = math.inf) -> str:
    """The text escaped, with places to break in any word that is wider than ``room``."""
    words = (
        r"\allowbreak{}".join("".join(code for code, _ in _letters(p)) for p in _pieces(word, room))
        for word in printable(text).split()
    )
    signed = re.sub(r"(^| )-(?=\d)", r"\1$-$", " ".join(words))
    return re.sub("-(?=-)", "-{}", signed)  # Two hyphens would become a dash.


def _wrapped(text: str, room: float) -> list[str]:
    """Its lines in this room."""
    words = printable(text).split()
    return _filled((piece for word in words for piece in _pieces(word, room)), room, " ")


def _cut(text: str) -> str:
    return text[:_LONGEST_CELL] + "..." * bool(text[_LONGEST_CELL:])


def _column_widths(table: Table) -> list[float]:
    """A figure stays on one line, and words wrap; the more columns of words, the narrower."""
    share = (_PAGE_WIDTH - _NARROWEST) / max(len(table.words) - 1, 1) - 2 * _PADDING
    widths: list[float] = []
    for place, heading in enumerate(table.headings):
        cells = [_length(row[place]) for row in table.rows]
        wanted = max([*cells, *map(_length, heading.split()), _length(heading) / _HEADING_LINES])
        words = [_length(word) for row in table.rows for word in row[place].split()]
        most = max(share, _NARROWEST, *words) if place in table.words else math.inf
        widest = min(_WIDEST, _PAGE_WIDTH - widths[0] - 2 * _PADDING) if place else _WIDEST_FIRST
        widths.append(math.ceil(10 * min(wanted, most, widest - 0.1)) / 10)
    return widths


def _even_groups(widths: Sequence[float]) -> list[list[int]]:
    """The fewest groups of columns that fit the page, with none much narrower than the others."""
    padded = [width + _PADDING for width in widths]
    fewest = column_groups(padded, _PAGE_WIDTH)
    tried = (column_groups(padded, room) for room in range(int(_PAGE_WIDTH)))
    return next((groups for groups in tried if len(groups) == len(fewest)), fewest)


def _widened(table: Table, widths: Sequence[float], group: Sequence[int]) -> dict[int, float]:
    """The widths of a group's columns, once those whose text wraps have shared the spare room."""
    lacks = {i: max([0, *(_length(row[i]) - widths[i] for row in table.rows)]) for i in group}
    spare, wider = _PAGE_WIDTH - sum(widths[i] + _PADDING for i in group), {}
    for done, i in enumerate(sorted(group, key=lacks.__getitem__)):
        extra = min(math.ceil(10 * lacks[i]), int(10 * spare / (len(group) - done))) / 10
        spare, wider[i] = spare - extra, widths[i] + extra
    return wider


def _tabulars(table: Table) -> Iterator[tuple[str, float]]:
    """None is wider or taller than a page. Each comes with its height in lines."""
    rows = [list(map(_cut, row)) for row in table.rows]
    table = table._replace(headings=list(map(_cut, table.headings)), rows=rows)
    narrowest = _column_widths(table)
    for group in _even_groups(narrowest):
        widths = _widened(table, narrowest, group)
        lines = [[len(_wrapped(row[i], widths[i])) for i in group] for row in rows]
        wraps = [any(counts[place] > 1 for counts in lines) for place in range(len(group))]
        kinds = "".join(
            f"p{{{widths[i]:g}em}}" if wrap else "l" if i in table.words else "r"
            for i, wrap in zip(group, wraps, strict=True)
        )
        stacks = [_wrapped(table.headings[i], widths[i]) for i in group]
        tallest = max(map(len, stacks))
        stacks = [[""] * (tallest - len(stack)) + list(map(_text, stack)) for stack in stacks]
        body = [
            [
                r"\raggedright " * (n > 1) + _text(row[i], widths[i])
                for i, n in zip(group, counts, strict=True)
            ]
            for row, counts in zip(rows, lines, strict=True)
        ]
        # A ragged last cell gives the usual end of a row another meaning.
        code = _aligned(
            [*zip(*stacks, strict=True), *body], r"\tabularnewline" if wraps[-1] else r"\\"
        )
        head, sized = code[:tallest], list(zip(code[tallest:], map(max, lines), strict=True))
        for part, height in _pages(sized, _PAGE_LINES - tallest - 1):
            parts = [rf"\begin{{tabular}}{{{kinds}}}", r"\hline", *head, r"\hline", part, r"\hline"]
            yield "\n".join([*parts, r"\end{tabular}\par\medskip"]), tallest + height + 1


def _aligned(rows: Sequence[Sequence[str]], end: str) -> list[str]:
    """The rows' source, with its columns under one another as far as their cells are short."""
    spans = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    spans = [span if span <= _LONGEST_PADDED else 0 for span in spans]
    return [f"  {' & '.join(map(str.ljust, row, spans))} {end}" for row in rows]


def _pages(pieces: Sequence[tuple[str, float]], room: float) -> Iterator[tuple[str, float]]:
    """The pieces joined into runs of at most ``room`` lines, each with its height."""
    run: list[str] = []
    height = 0.0
    for code, lines in pieces:
        if run and height + lines > room:
            yield "\n".join(run), height
            run, height = [], 0.0
        run.append(code)
        height += lines
    yield "\n".join(run), height


def _with_pauses(blocks: Sequence[str]) -> str:
    return "\n".join(
        block + "\\clearpage\n" * (count % _FLOATS_AT_ONCE == 0)
        for count, block in enumerate(blocks, 1)
    )


def latex(tables: Sequence[Table]) -> str:
    """Labelled tables, each followed by its notes as running text.

    A wide table is split by columns, and a long one over several floats.
    """
    floats: list[str] = []
    taken: set[str] = set()
    for table in tables:
        title = _text(_cut(table.title), _WIDEST_FIRST)
        labels: list[str] = []
        for body, _ in _pages(list(_tabulars(table)), _PAGE_LINES):
            caption = title + ", continued" * bool(labels)
            labels.append(f"tab:{unique_name(table.title, taken)}")
            floats.append(
                "\\begin{table}[!htbp]\n"
                f"\\caption{{{caption}}}\n\\label{{{labels[-1]}}}\n"
                "\\centering\\footnotesize\\setlength{\\tabcolsep}{4pt}\\def\\arraystretch{1.15}"
                f"\\medskip\n{body}\n\\end{{table}}\n"
            )
        if table.notes:
            notes = "".join(f"{_text(note, _WIDEST)}\\par\n" for note in table.notes)
            lead = f"\\textbf{{Notes to Table~\\ref{{{labels[0]}}}.}}"
            floats[-1] += f"\n{{\\footnotesize\\raggedright {lead}\n{notes}\\medskip}}\n"
    return _with_pauses(floats)


def latex_figures(captions: Mapping[str, str]) -> str:
    """A labelled figure for each PDF file, by its path. It needs ``graphicx``."""
    floats = [
        "\\begin{figure}[!htbp]\n\\centering\n"
        "\\includegraphics[width=\\linewidth,height=0.7\\textheight,keepaspectratio]"
        f"{{{path}}}\n\\caption{{{_text(caption, _WIDEST_FIRST)}}}\n"
        f"\\label{{fig:{PurePosixPath(path).stem}}}\n\\end{{figure}}\n"
        for path, caption in captions.items()
    ]
    return "% Needs \\usepackage{graphicx}.\n" + _with_pauses(floats)
