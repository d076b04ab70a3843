"""Decides which heading of a file is which column.

A heading is taken by the first of these that knows it: the user's --column, our own names, and the names that
ad platforms use. Any other is a fault if it resembles a column, or else is ignored and listed.

The first release ignored some platforms' names, such as `Monthly Budget`, and the files that it read must
give the same campaigns. So those names count only in a header that it would have refused.
"""

import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches

from pipeline.formats.campaigns.columns import (
    COLUMNS,
    LATER_COLUMNS,
    column_named,
    column_resembling,
    letters_of,
)
from pipeline.formats.campaigns.faults import CellError, Fault, Place, quote
from pipeline.formats.campaigns.platform_headings import meaning_of

IGNORE = "ignore"
_MAX_LISTED = 200

Renames = Mapping[str, str]  # From a heading, as `plain` gives it, to a column or IGNORE.


def plain(heading: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", heading).casefold().split())


def parse_rename(text: str) -> tuple[str, str]:
    """Read THEIRS=OURS."""
    theirs, _, ours = text.rpartition("=")
    if not theirs.strip():
        raise CellError("must be a heading, = and a column, as in 'Total Spend=budget'.")
    if not (column := IGNORE if plain(ours) == IGNORE else column_named(ours)):
        raise CellError(f"must end in {IGNORE} or one of the columns: {', '.join(COLUMNS)}.")
    return theirs.strip(), column


def option_for(heading: str, column: str) -> str:
    """The option that names a heading, safe to paste into a shell."""
    shown = " ".join(heading.split())
    return "--column " + shlex.quote(
        f"{shown if shown.isprintable() and len(shown) < 60 else 'HEADING'}={column}"
    )


def describe_ignored(headings: Sequence[str]) -> str:
    listed = ", ".join(map(quote, headings[:_MAX_LISTED]))
    more = f" and {len(headings) - _MAX_LISTED:,} more" if len(headings) > _MAX_LISTED else ""
    hints = [
        f" If {quote(heading)} is {column}, give {option_for(heading, column)}."
        for heading in headings[:_MAX_LISTED]
        if (column := _perhaps(heading))
    ]
    return f"ignored the column{'s' if len(headings) > 1 else ''} {listed}{more}.{''.join(hints)}"


def _perhaps(heading: str) -> str | None:
    guesses = meaning_of(heading).columns or get_close_matches(
        letters_of(heading)[:40], LATER_COLUMNS, 1, 0.8
    )
    return next((column for column in guesses if column != "id"), None)


class Match:
    """The columns of one header row."""

    def __init__(self, place: Place, headings: Sequence[str], renames: Renames) -> None:
        self.columns: dict[int, str] = {}  # by position
        self.faults: list[Fault] = []
        self.ignored: list[str] = []
        self.misnamed: set[str] = set()  # Columns whose heading is a fault, so they are not missing too.
        self.doubtful: set[str] = set()  # Columns that may only share a name with ours. See namesakes.py.
        self._place, self._headings = place, headings
        self._open = {position: heading for position, heading in enumerate(headings) if heading}

        self._take_renamed(renames)
        self._take_our_names()
        if self._is_from_a_platform():
            self._take_platform_id()
            self._take_platform_names()
        self._refuse_near_misses()
        self.ignored += self._open.values()

    def _take_renamed(self, renames: Renames) -> None:
        for position, heading in list(self._open.items()):
            if column := renames.get(plain(heading)):
                self._take(position, column)
        # The user has said where these columns are, so other headings for them are only labels.
        chosen = {(column,) for column in self.columns.values()}
        for position, heading in list(self._open.items()):
            if (column_named(heading),) in chosen or meaning_of(heading).columns in chosen:
                self._take(position, IGNORE)

    def _take_our_names(self) -> None:
        by_column = defaultdict(list)
        for position, heading in self._open.items():
            if column := column_named(heading):
                by_column[column].append(position)
        for column, positions in by_column.items():
            was_ignored = column in LATER_COLUMNS and not column_resembling(self._open[positions[0]])
            if was_ignored and len(positions) == 1:
                self.doubtful.add(column)
            for position in positions:
                self._take(position, IGNORE if was_ignored and len(positions) > 1 else column)

    def _is_from_a_platform(self) -> bool:
        """Whether the first release would have refused this header, for want of `id` or for a near miss."""
        return not any(column_named(heading) == "id" for heading in self._headings) or any(
            column_resembling(heading) not in (None, "id") for heading in self._open.values()
        )

    def _take_platform_id(self) -> None:
        if "id" in self.columns.values():
            return
        meanings = {position: meaning_of(heading) for position, heading in self._open.items()}
        found = [position for position, meaning in meanings.items() if meaning.columns == ("id",)]
        found = [position for position in found if not meanings[position].is_label] or found
        if len(found) == 1:
            self._take(found[0], "id")
        elif found:
            others = " or ".join(quote(self._open[position]) for position in found[1:3])
            advice = f"Choose the one that bids name, as in {option_for(self._open[found[1]], 'id')}."
            self._refuse(found[0], ["id"], f"could be the id, and so could {others}. {advice}")

    def _take_platform_names(self) -> None:
        id_heading = self._heading_of("id")
        id_level = meaning_of(id_heading).level if id_heading else ""
        for position, heading in list(self._open.items()):
            columns, level, _ = meaning_of(heading)
            if columns in ((), ("id",)):
                continue
            if len(columns) > 1:
                doubt = f"could mean {' or '.join(columns)}."
            elif level and id_level and level != id_level:
                doubt = f"is about another level than {quote(id_heading or '')}, so rows may share it."
            else:
                self._take(position, columns[0])
                continue
            self._refuse(position, columns, f"{doubt} {_choices(heading, columns[0])}")

    def _refuse_near_misses(self) -> None:
        has_id = "id" in {*self.columns.values(), *self.misnamed}
        for position, heading in list(self._open.items()):
            meant = column_resembling(heading)
            if meant and letters_of(heading).endswith("budgettype"):
                cause = "may say that some budgets are daily. Put those in a daily_cap column, and give "
                self._refuse(position, [], f"{cause}{option_for(heading, IGNORE)}.")
            # If the file has an id column, one called `campaign` is only a label.
            elif meant and not (meant == "id" and has_id):
                cause = f"is not a known column. Did you mean {meant}? {_choices(heading, meant)}"
                self._refuse(position, [meant], cause)

    def _heading_of(self, column: str) -> str | None:
        return next((self._headings[at] for at, taken in self.columns.items() if taken == column), None)

    def _take(self, position: int, column: str) -> None:
        heading, rival = self._open.pop(position), self._heading_of(column)
        if column == IGNORE:
            self.ignored.append(heading)
        elif rival is None:
            self.columns[position] = column
        else:
            advice = (
                "Remove one of them"
                if plain(heading) == plain(rival)
                else (f"Remove one of them, or choose one as in {option_for(rival, column)}")
            )
            cause = f"appears twice, as {quote(rival)} and {quote(heading)}. {advice}."
            self.faults.append(Fault(self._place, column, cause))

    def _refuse(self, position: int, meant: Iterable[str], cause: str) -> None:
        self.faults.append(Fault(self._place, quote(self._open.pop(position)), cause))
        self.misnamed.update(meant)


def _choices(heading: str, column: str) -> str:
    return f"Give {option_for(heading, column)}, or {option_for(heading, IGNORE)}."
