"""The lines of an instance file that are no terms. What they say of the problem is obeyed, refused or warned of."""

import dataclasses
import re
from collections.abc import Iterable, Iterator

from pajax.reading.text import Line, is_number, plain

_MARK = re.compile(r"\W*(?:c\s+)?", re.IGNORECASE)
_NAMED_VALUE = re.compile(r"([a-z][\w -]{0,40}?)\s*[:=][\s,;]*(.*?)(?=[\s,;]+[a-z]\w*\s*[:=]|$)", re.IGNORECASE)
_LAST_WORD = re.compile(r"([a-z][a-z _-]*?)[\s,;]+([^\s,;]+(?:,\d+)?)", re.IGNORECASE)
_OFFSET = re.compile(r"(objective|energy|constant)?offset|const(ant)?(term)?")
_OF_THE_OBJECTIVE = re.compile(r"offset|constant|scal(e|ing)|factor|multipl|shift", re.IGNORECASE)
_HARMLESS = re.compile(
    r"[nmld]|l[xyz]|id|.*(seed|version|date|year|time|size|length|count|number|index|instance|sample|problem|density"
    r"|degree|nodes|vertices|edges|sites|spins|variables|terms|couplers|nonzeros|best|known|optim|ground|solution).*"
    r"|energy|cut|maxcut|objective|value"
)
_QS_COUNTS = re.compile(r"vars\W+non-?zeros", re.IGNORECASE)
_MOST_CHARACTERS = 500


@dataclasses.dataclass
class Declared:
    """The objective is scale · (Σ terms + offset)."""

    format: str
    maximize: bool
    qbsolv: bool  # only there does "scale" have a fixed meaning
    numbers: dict[str, float] = dataclasses.field(default_factory=dict)
    one_triangle: bool | None = None  # of a symmetric Q

    def _number(self, line: Line, name: str, value: str) -> None:
        number = dataclasses.replace(line, words=[value], fault=None).number(0)
        if self.numbers.setdefault(name, number) != number:
            raise line.error(f"an earlier line gives the {name} as {self.numbers[name]:g}")

    def _vartype(self, line: Line, kind: str) -> None:
        self.one_triangle = False
        if kind != ("BINARY" if self.format == "qubo" else "SPIN"):
            cure = {"BINARY": 'pass format="qubo"', "SPIN": 'pass format="ising"'}.get(
                kind, "it must be SPIN or BINARY"
            )
            raise line.error(f"the file's vartype is {kind}, which clashes with format={self.format!r}: {cure}")

    def _take(self, line: Line, name: str, value: str) -> bool:
        """Whether the value is accounted for."""
        if name == "vartype":
            self._vartype(line, value.upper().removeprefix("VARTYPE."))
        elif _OFFSET.fullmatch(name) or (name == "scale" and self.qbsolv):
            if " " in value:
                return False
            self._number(line, "scale" if name == "scale" else "offset", value)
        elif name in ("sense", "objective", "direction", "goal") and re.match("m(ax|in)", value.lower()):
            return value.lower().startswith("max") == (self.maximize or self.format == "maxcut")
        elif _OF_THE_OBJECTIVE.search(name):
            return not re.search(r"\d", value)
        else:
            return not is_number(value) or bool(_HARMLESS.fullmatch(name))
        return True

    def read(self, line: Line, width: int) -> bool:
        """Whether the line is understood, or is mere words. `width` is the number of words in a term."""
        text = plain(line.text[:_MOST_CHARACTERS]).rstrip(" \t\n,;")
        text = text[_MARK.match(text).end() :]  # type: ignore[union-attr]
        if self.one_triangle is None and (_QS_COUNTS.match(text) or "objectiveoffset" in text.lower()):
            self.one_triangle = True
        if values := list(_named_values(text)):
            return all([self._take(line, name, value) for name, value in values])  # noqa: C419 - each must be taken
        like_a_term = len(line.words) == width > 2 and is_number(line.words[-1])
        return not (like_a_term or (_OF_THE_OBJECTIVE.search(text) and any(map(is_number, text.split()))))


def _named_values(text: str) -> Iterator[tuple[str, str]]:
    def simplified(name: str) -> str:
        return re.sub(r"[\W_]", "", name.lower())

    if pairs := _NAMED_VALUE.findall(text):
        yield from ((simplified(name), value) for name, value in pairs)
    elif re.fullmatch("m(ax|in)imi[sz]e", text.lower()):
        yield "sense", text
    elif parts := _LAST_WORD.fullmatch(text):
        name, value = simplified(parts[1]), parts[2]
        known = _OFFSET.fullmatch(name) or name == "scale"
        if name in ("objectiveoffset", "vartype") or (known and re.search(r"\d", value)):
            yield name, value


def declared_by(remarks: Iterable[Line], width: int, format: str, maximize: bool, qbsolv: bool) -> Declared:
    declared = Declared(format, maximize, qbsolv)
    unknown = (line for line in remarks if not declared.read(line, width))
    if first := next(unknown, None):
        more = sum(1 for _ in unknown)
        first.warn(
            f"this line{f' and {more} more' * bool(more)} may bear on the problem, but cannot be understood and has no "
            "effect. Work it into the terms or the options, and remove it"
        )
    return declared
