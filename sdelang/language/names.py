"""Users' names in LaTeX, where they must stay text."""

import re

from sympy.printing.latex import LatexPrinter, greek_letters_set

_WORD = re.compile(r"[^\W_]+(?:[_^][^\W_]+)*")
_GREEK = re.compile(r"\\([A-Za-z]+)(?:_(?:[A-Za-z0-9]|\{[A-Za-z0-9]+\}))?")
_ESCAPES = {c: "\\" + c for c in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}


def latex_text(text: str) -> str:
    plain = (_ESCAPES.get(c, c if c.isprintable() else " ") for c in text)
    return rf"\text{{{''.join(plain)}}}"


def latex_name(name: str) -> str:
    """Mathematical notation for names like theta_1 or \\theta_1, and escaped text for the rest."""
    if _WORD.fullmatch(name) and not name[0].isdigit():
        return str(LatexPrinter()._deal_with_super_sub(name))
    greek = _GREEK.fullmatch(name)
    return name if greek and greek[1].lower() in greek_letters_set else latex_text(name)
