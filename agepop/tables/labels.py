"""The label of a class of ages or times: its numbers, and its sense of "under" or "and over".

Signs and common words give the sense. Any other wording is passed over, and the label's place among
the others then gives the sense.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from math import inf
from typing import NamedTuple

from agepop.tables.cells import is_date, tidy

_NUMBER = r"\d+(?:[.,]\d+)?"
_NUMBERS = re.compile(f"({_NUMBER})", re.ASCII)
_COULD_BE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}|\d{10}.*")
_INTERVAL = re.compile(r"[\[(\]] ?([\d.]+) ?[,;] ?([\d.]+|\+?inf\w*|\+?∞) ?([\])\[])")
_REMARK = re.compile(r"\([^()]*\)|\[[^\[\]]*\]|[*†‡]|\b\w['’]")  # and the d' of French
_WORD = re.compile(r"[<>]=?|以[上下]|未[満满]|이상|미만|[^\W\d_]+|[^\w\s.,:'’&~〜-]")
DASHES = str.maketrans("‐‑‒–—−", "------")

_UNDER = re.compile(
    r"<|lt|under|below|less|younger|unter|onder|moins|men(?:os?|or(?:es)?)|未[満满]|미만"
)
_UP_TO = re.compile(r"<=|≤|le|up|upto|bis|hasta|até|以下")
_OVER = re.compile(
    r">|gt|over|above|more|older|plus|über|mehr|älter|ouder|meer|m[aá]i?s|più|oltre|以上|이상"
)
_FROM = re.compile(r"\+|>=|≥|ge|ab|up|upwards?|open")
_FILLER = re.compile(r"aged?|ages|y|yrs?|years?|old|to|than|and|or")
_SHORT_UNIT = re.compile(
    r"(mo)(?:nths?|s|is|nate?)?|(w)(?:eeks?|ks?|ochen?)?|(d)(?:ays?|[ií]as?)?|(h)(?:ours?|rs?)?"
    r"|(mes)(?:es|[ei])?|(sem)(?:aines?|anas?)|(jour)s?|(tag)e?"
)


class Label(NamedTuple):
    start: float
    end: float | None = None
    """As written: 4 in `1-4`. None where the label gives no end."""
    includes_end: bool | None = None
    """Whether the class runs on to `end + 1`. None where only its neighbours can tell."""
    open: bool = False
    follows: bool = False
    """Whether it starts where the class before ends, as `over 84` and `over 85` both may."""
    words: tuple[str, ...] = ()
    """Those that are not understood."""

    @property
    def is_plain(self) -> bool:
        return self.end is None and not self.open


@lru_cache(4096)  # the search for the header meets the same cells under each delimiter
def parse_label(cell: str) -> Label | None:
    """Return the class that a label stands for, or None if it is not a label.

    >>> parse_label("15 bis 19 Jahre").end, parse_label("Y_GE85").open
    (19.0, True)
    """
    text = tidy(cell).casefold().translate(DASHES)
    if match := _INTERVAL.fullmatch(text):
        ends = f"+ {match[1]}" if not match[2][0].isdigit() else f"{match[1]} - {match[2]}"
        label = parse_label(ends)
        is_half_open = (text[0] == "[") != (match[3] == "]")
        return label._replace(includes_end=False) if label and label.end and is_half_open else label
    bare = _REMARK.sub(" ", text)
    if bare != text and not _NUMBERS.search(bare):  # `Adults (15+)`, but not `Age (1)`
        label = parse_label(re.sub(r"[][()*†‡'’]", " ", text))
        return label if label and label.words and not label.is_plain else None
    pieces = _NUMBERS.split(bare)
    if len(pieces) > 5 or is_date(cell) or any(map(_COULD_BE_THOUSANDS.fullmatch, pieces[1::2])):
        return None
    numbers = [float(piece.replace(",", ".")) for piece in pieces[1::2]]
    wording = [_WORD.findall(piece) for piece in pieces[::2]]
    known = (_UNDER, _UP_TO, _OVER, _FROM, _FILLER)
    other = tuple(w for words in wording for w in words if not any(k.fullmatch(w) for k in known))
    label = _label(numbers, wording)
    return label._replace(words=other) if label and all(map(str.isalpha, other)) else None


def _label(numbers: Sequence[float], wording: Sequence[Sequence[str]]) -> Label | None:
    """`wording` has the words before, between and after the numbers."""

    def says(place: int, *senses: re.Pattern[str]) -> bool:
        return any(sense.fullmatch(word) for word in wording[place] for sense in senses)

    if not numbers:
        return Label(inf, open=True, follows=True) if {"open", "older"} & {*wording[0]} else None
    if len(numbers) == 2:
        start, end = numbers
        in_whole_units = start.is_integer() and end.is_integer()
        may_include = in_whole_units and not (says(1, _UNDER) or says(2, _UNDER))
        return Label(start, end, None if may_include else False) if start <= end else None
    if says(0, _UNDER):
        return Label(0.0, numbers[0], includes_end=False)
    if says(0, _UP_TO) or says(1, _UNDER) or (says(1, _UP_TO) and not says(1, _FROM)):
        return Label(0.0, numbers[0])
    if says(0, _OVER):
        return Label(numbers[0], open=True, follows=True)
    return Label(numbers[0], open=says(0, _FROM) or says(1, _FROM, _OVER))


def short_unit(label: Label) -> str | None:
    """Return the label's unit, if that is shorter than a year."""
    units = filter(None, map(_SHORT_UNIT.fullmatch, label.words))
    return next((unit[unit.lastindex or 0] for unit in units), None)


def rank(label: Label) -> tuple[float, bool, int]:
    """The key that sorts classes. Of two with one number, the wordier is `under` or `over` it."""
    return label.start, label.follows, len(label.words)


def in_context(ordered: Sequence[Label]) -> list[Label]:
    """Return sorted labels, with the senses that only their places show. The first two may swap.

    >>> [x.open for x in in_context([parse_label("80-84"), parse_label("85 ve üzeri")])]
    [False, True]
    """
    labels = list(ordered)
    if len(labels) < 2:
        return labels
    if all(x.open and y.open and y.start == x.start + 1 for x, y in pairwise(labels)):
        return [Label(x.start) for x in labels]  # as fish are aged: 0+, 1+, 2+
    if labels[0].start == labels[1].start > 0:
        for i in (0, 1):
            if says_more(labels[i], labels[1 - i]):
                labels[i] = Label(0.0, labels[i].start, includes_end=False)
    *others, last = labels
    if says_more(last, others[-1]) and last.start > labels[0].start:
        is_repeated = last.start in (others[-1].start, others[-1].end)
        last = Label(last.start, open=True, follows=is_repeated)
    if last.follows:
        edge = closing_edge(sorted(others, key=rank))
        if edge is not None and last.start in (inf, edge - 1):
            last = Label(edge, open=True)
        elif last.start == others[-1].start:
            last = Label(last.start + 1, open=True)
    return [*others, last]


def says_more(label: Label, neighbour: Label) -> bool:
    """Tell whether a label of one number has wording beyond its neighbour's, plurals aside."""
    own = [w for w in label.words if not any(w[:2] == other[:2] for other in neighbour.words)]
    is_longer = len(label.words) > len(neighbour.words) or neighbour.end is not None
    return label.is_plain and bool(own) and is_longer


def misfit(label: Label, following: Label) -> int:
    """Return 1 if there is a gap between two classes, -1 if they overlap, and otherwise 0."""
    if label.end is None:
        ends = [inf if label.open else following.start]
    elif label.includes_end is None:
        ends = [label.end, label.end + 1]
    else:
        ends = [label.end + label.includes_end]
    if following.start > label.start and following.start in ends:
        return 0
    return 1 if following.start > max(ends) else -1


def closing_edge(ordered: Sequence[Label], *, of_ages: bool = True) -> float | None:
    """Return the end of the last class, reading `45-49` or `45-50` as earlier ranges are read."""
    last = ordered[-1]
    if last.end is None:
        return last.start + (last.start - ordered[-2].start) if len(ordered) > 1 else None
    includes_end = of_ages or (last.end - last.start) % 5 == 4
    for label, following in pairwise(ordered):
        if label.end is not None and (label.start > 0 or label.includes_end is None):
            includes_end = following.start > label.end
    if last.includes_end is not None:
        includes_end = last.includes_end
    return last.end + (includes_end or last.end == last.start)
