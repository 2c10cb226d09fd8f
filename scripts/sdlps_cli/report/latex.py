"""Tables as LaTeX that needs no package, fits an ``article`` page, and holds only ASCII.

Lengths are in em of the tables' font, and are estimated a little above those of Computer Modern.
"""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence

from sdlps_cli.console import printable
from sdlps_cli.report.formats import Table, column_groups

_PAGE_WIDTH, _PAGE_LINES = 40.0, 43
_PADDING = 0.95  # on both sides of a column together
_WIDEST_FIRST, _WIDEST, _NARROWEST = 13.0, 17.0, 8.0
_LONGEST_CELL, _LONGEST_NOTE = 300, 1200  # characters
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
        return 0.35
    if letter.isascii() and (letter.islower() or letter.isdigit()) and letter not in "mw":
        return 0.5 if letter.isdigit() else 0.56
    return 1.05 if letter in "MW" or not (letter.isascii() or letter == "±") else 0.85


def _length(text: str) -> float:
    minus_signs = len(re.findall(r"(?:^| )-\d", text))
    return sum(width for _, width in _letters(text)) + 0.5 * minus_signs


def _text(text: str, room: float) -> str:
    """The text escaped, with places to break in any word that is wider than ``room``."""
    words = []
    for word in printable(text).split():
        joiner = r"\hspace{0pt}" if _length(word) > room else ""
        words.append(joiner.join(code for code, _ in _letters(word)))
    signed = re.sub(r"(^| )-(?=\d)", r"\1$-$", " ".join(words))
    return re.sub("-(?=-)", "-{}", signed)  # Two hyphens would become a dash.


def _lines(text: str, room: float) -> int:
    """At least as many as the text takes in this room."""
    lines, used = 1, 0.0
    for length in map(_length, printable(text).split()):
        if used and used + length > room + 1e-9:
            lines, used = lines + 1, 0.0
        extra = math.ceil(length / room - 1e-9) - 1 if length > room else 0
        lines, used = lines + extra, used + length - extra * room + _width(" ")
    return lines


def _column_widths(table: Table) -> list[float]:
    """A figure stays on one line, and words wrap; the more columns of words, the narrower."""
    share = (_PAGE_WIDTH - _NARROWEST) / max(len(table.words) - 1, 1) - 2 * _PADDING
    widths = []
    for place, heading in enumerate(table.headings):
        cells = [_length(row[place]) for row in table.rows]
        wanted = max([*cells, *map(_length, heading.split()), _length(heading) / 3])
        words = [_length(word) for row in table.rows for word in row[place].split()]
        most = max(share, _NARROWEST, *words) if place in table.words else math.inf
        widths.append(math.ceil(10 * min(wanted, most, _WIDEST if place else _WIDEST_FIRST)) / 10)
    return widths


def _blocks(table: Table) -> Iterator[tuple[str, float]]:
    """The tabulars and the notes, none taller than a page, each with its height in lines."""
    widths = _column_widths(table)

    def line(cells: Sequence[str], group: list[int]) -> tuple[str, int]:
        shown = {
            i: cells[i][:_LONGEST_CELL] + "..." * bool(cells[i][_LONGEST_CELL:]) for i in group
        }
        sides = {i: r"\raggedright" if i in table.words else r"\raggedleft" for i in group}
        code = " & ".join(f"{sides[i]} {_text(shown[i], widths[i])}" for i in group)
        return rf"{code} \tabularnewline", max(_lines(shown[i], widths[i]) for i in group)

    for group in column_groups([width + _PADDING for width in widths], _PAGE_WIDTH):
        columns = "".join(f"p{{{widths[i]:g}em}}" for i in group)
        head, head_lines = line(table.headings, group)
        rows = [line(row, group) for row in table.rows]
        for body, height in _pages(rows, _PAGE_LINES - head_lines - 1):
            code = f"\\begin{{tabular}}{{{columns}}}\\hline\n{head} \\hline\n{body}\n"
            yield code + r"\hline\end{tabular}\par\medskip", head_lines + height + 1
    for note in table.notes:
        for part in textwrap.wrap(note, _LONGEST_NOTE):
            yield rf"{{\raggedright {_text(part, _PAGE_WIDTH)}\par}}", _lines(part, _PAGE_WIDTH)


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


def latex(tables: Sequence[Table]) -> str:
    """Table environments. A wide table is split by columns, and a long one over several floats."""
    floats: list[str] = []
    for table in tables:
        title = _text(table.title[:_LONGEST_CELL], _WIDEST)
        for part, (body, _) in enumerate(_pages(list(_blocks(table)), _PAGE_LINES)):
            floats.append(
                "\\begin{table}[htbp]\\centering\n"
                f"\\caption{{{title}{', continued' * bool(part)}}}\n"
                f"\\footnotesize\\setlength{{\\tabcolsep}}{{4pt}}\\def\\arraystretch{{1.15}}\\medskip\n{body}\n\\end{{table}}\n"
                + "\\clearpage\n"
                * ((len(floats) + 1) % _FLOATS_AT_ONCE == 0)
            )
    return "\n".join(floats)
