"""Text for a stream that may lack Greek letters, as a redirected one does on Windows."""

import codecs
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
