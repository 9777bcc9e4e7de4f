"""Text for a stream that may lack Greek letters, as a redirected one does on Windows."""

import codecs
import math
import sys
import unicodedata

SPELL_OUT = "pajax.spell_out"  # an `errors=` for encoding


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    spelled = name.split()[-1].lower() if name.startswith("GREEK") else ascii(character)[1:-1]
    return spelled, error.start + 1


codecs.register_error(SPELL_OUT, _spell_out)


def printable(text: str) -> str:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)


def on_one_line(name: str) -> str:
    """The name with its line breaks and a terminal's escape codes spelled out."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in name)


def _is_formula(text: str) -> bool:
    return text.lstrip().startswith(tuple("=+-@"))


def as_cell(name: str) -> str:
    """The name as a CSV cell. A leading apostrophe stops a spreadsheet from taking it for a formula."""
    return "'" * _is_formula(name) + on_one_line(name)


def as_word(label: object) -> str:
    """The label as one word of a line of labels, quoted if it needs to be."""
    text = str(label)
    bare = text.isprintable() and text.split() == [text] and not (_is_formula(text) or text[0] in "'\"")
    return repr(text) if isinstance(label, str) and not bare else text


def point_in_words(beta: float, strengths: dict[str, float], in_temperatures: bool = False, digits: int = 4) -> str:
    """Such as "T = 2.3, field = 0.1"."""
    name, value = ("T", 1 / beta if beta else math.inf) if in_temperatures else ("beta", beta)
    return ", ".join(f"{name} = {value + 0:.{digits}g}" for name, value in [(name, value), *strengths.items()])


def duration(seconds: float) -> str:
    for name, unit in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * unit:
            return f"{float(f'{seconds / unit:.2g}'):,.10g} {name}"
    return f"{float(f'{seconds:.2g}'):g} s"
