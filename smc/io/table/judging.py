"""Choosing the column for a role, such as the time or the group, by its name and by its values.

Names only nominate: each role ranks the columns that might fill it. Values then decide. A nominee whose values rule it
out gives way to the next, with a note. A choice that no name bears out gets a note too. Equally good nominees are an
error that gives the flag for each.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from smc.errors import DataError
from smc.io.options import ReadOptions, flag
from smc.io.records import quote
from smc.io.table.sheet import Sheet

_Choice = TypeVar("_Choice")


@dataclass(frozen=True)
class Nominee(Generic[_Choice]):
    """`name` is what a flag would call it, and a lower `rank` is better.

    `objection` is what its values have against it, as in "it never changes". `guess` is why it is nominated, if its
    name is not reason enough.
    """

    choice: _Choice
    name: str
    rank: float
    objection: str | None = None
    guess: str | None = None


def elect(role: str, nominees: Iterable[Nominee[_Choice]], notes: list[str], *, needed: bool = False,
          settle: Callable[[list[_Choice]], _Choice | None] | None = None) -> _Choice | None:  # fmt: skip
    """The best nominee for `role`, a field of `ReadOptions`. `settle` may pick among equals, if they come to the same.

    Where every nominee has an objection, there is none; but if one is `needed`, the best is taken with a note.
    """
    ranked = sorted(nominees, key=lambda one: one.rank)
    standing = [one for one in ranked if one.objection is None] or (ranked if needed else [])
    equals = [one for one in standing if one.rank == standing[0].rank]
    winner = _settled(role, equals, settle) if equals else None
    for one in ranked:
        if one.objection and one is not winner and (winner is None or one.rank <= winner.rank):
            notes.append(
                f"Did not take the {role} from {quote(one.name)}, since {one.objection}. "
                f"To take it, give {flag(role, quote(one.name))}."
            )
    if winner and (winner.guess or winner.objection or len(equals) > 1):
        why = f", though {winner.objection}" if winner.objection else f", since {winner.guess}" * bool(winner.guess)
        notes.append(f"Took the {role} from {quote(winner.name)}{why}. To use another column, give {flag(role)}.")
    return winner.choice if winner else None


def _settled(role: str, equals: list[Nominee[_Choice]],
             settle: Callable[[list[_Choice]], _Choice | None] | None) -> Nominee[_Choice]:  # fmt: skip
    if len(equals) == 1:
        return equals[0]
    if settle and (choice := settle([one.choice for one in equals])) is not None:
        return next(one for one in equals if one.choice is choice)
    names = [quote(one.name) for one in equals]
    raise DataError(
        f"More than one column could be the {role}, and they disagree: {', '.join(names)}. Give {flag(role, *names)}."
    )


def elect_column(sheet: Sheet, options: ReadOptions, role: str, nominees: Iterable[Nominee[int]], notes: list[str], *,
                 needed: bool = False) -> int | None:  # fmt: skip
    """The column that the role's flag names, or else the best nominee. Of identical columns, the first serves."""
    if (wanted := getattr(options, role)) is None:

        def first_of_copies(columns: list[int]) -> int | None:
            return columns[0] if len({tuple(sheet.column(k)) for k in columns}) == 1 else None

        return elect(role, nominees, notes, needed=needed, settle=first_of_copies)
    found = sheet.find(wanted, role)
    if len(found) > 1:
        raise DataError(f"{flag(role)} takes one column; got {quote(wanted)}.")
    return found[0] if found else None


def by_name(
    sheet: Sheet, keys: Sequence[str], objection: Callable[[int], str | None] = lambda _: None
) -> list[Nominee[int]]:
    """The columns with one of these keys, ranked in their order."""
    found = [sheet.keys.index(key) for key in keys if key in sheet.keys]
    return [Nominee(k, sheet.label(k), rank / len(keys), objection(k)) for rank, k in enumerate(found)]
