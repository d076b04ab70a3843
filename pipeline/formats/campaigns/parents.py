"""Checks the tree of parents that a file's rows make together with the stored campaigns."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches

from pipeline.engine.bounds import MAX_LEVELS
from pipeline.engine.campaign import Campaign
from pipeline.formats.campaigns.faults import Fault, quote
from pipeline.formats.campaigns.sheet import Row

_LONGEST_WALK = 20  # A longer cycle is reported as having too many levels, which is also true.
_MAX_COMPARISONS = 50_000  # of spellings, in the search for the ids that missing parents were meant to be


def parent_faults(rows: Mapping[str, Row], book: Mapping[str, Campaign]) -> list[Fault]:
    """`book` has every campaign as it would be after the edit, and `rows` those that are in the file.

    A stored campaign that the edit would break is reported at the row that breaks it.
    """
    first_by_cell: dict[tuple[int, str], Fault] = {}
    # The file's own campaigns go first, so that a row is told of its own fault before its children's.
    for campaign in sorted(book.values(), key=lambda campaign: campaign.id not in rows):
        if campaign.parent in book:
            for fault in _faults_of(_chain_from(campaign, book), rows, book):
                first_by_cell.setdefault((fault.place.row, fault.column), fault)
    return [*_missing_parents(rows, book), *first_by_cell.values()]


def _missing_parents(rows: Mapping[str, Row], book: Mapping[str, Campaign]) -> Iterator[Fault]:
    orphans = [
        (row, parent) for name, row in rows.items() if (parent := book[name].parent) and parent not in book
    ]
    ids = {name.casefold(): name for name in book} if orphans else {}
    for number, (row, parent) in enumerate(orphans, 1):
        is_affordable = number * len(ids) <= _MAX_COMPARISONS
        guesses = get_close_matches(parent.casefold(), ids, 1, 0.75) if is_affordable else []
        advice = f"Did you mean {quote(ids[guesses[0]])}?" if guesses else "Add a row for it."
        yield Fault(
            row.place, "parent", f"{quote(parent)} is not the id of a row or a stored campaign. {advice}"
        )


def _chain_from(campaign: Campaign, book: Mapping[str, Campaign]) -> list[str]:
    """The ids of a campaign and of those above it. If they make a cycle, the last one is a repeat."""
    chain = [campaign.id]
    while campaign.parent in book and len(chain) <= _LONGEST_WALK and chain[-1] not in chain[:-1]:
        campaign = book[campaign.parent or ""]
        chain.append(campaign.id)
    return chain


def _faults_of(chain: list[str], rows: Mapping[str, Row], book: Mapping[str, Campaign]) -> Iterator[Fault]:
    child, parent = chain[:2]
    if book[parent].house:
        if child in rows:
            cause = f"{quote(parent)} is a house campaign, which cannot be a parent."
            yield Fault(rows[child].place, "parent", cause)
        elif parent in rows:
            cause = f"a house campaign cannot be a parent, and the stored {quote(child)} is under this one."
            yield Fault(rows[parent].place, "house", cause)
    if chain[-1] in chain[:-1]:
        # A campaign that is only below a cycle is not at fault.
        if chain[-1] == child and child in rows:
            yield Fault(rows[child].place, "parent", f"makes a cycle: {_describe(chain)}.")
    elif len(chain) > MAX_LEVELS:
        moved = [name for name in chain[:MAX_LEVELS] if name in rows and "parent" in rows[name].values]
        if moved:
            cause = f"makes more than the limit of {MAX_LEVELS} levels: {_describe(chain[: MAX_LEVELS + 1])}."
            yield Fault(rows[moved[0]].place, "parent", cause)


def _describe(chain: list[str]) -> str:
    return " under ".join(map(quote, chain))
