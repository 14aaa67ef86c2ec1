"""A finding in two parts: the few sentences that open a report, and the rest."""

from collections.abc import Sequence
from typing import NamedTuple

MOST_SENTENCES = 3


class Finding(NamedTuple):
    """Each item of ``lead`` is one sentence, and the weightiest comes first. Each item of ``rest`` is a paragraph."""

    lead: Sequence[str]
    rest: Sequence[str] = ()

    @property
    def lines(self) -> list[str]:
        return [*self.lead, *self.rest]

    def then(self, other: "Finding") -> "Finding":
        return Finding([*self.lead, *other.lead], [*self.rest, *other.rest])

    def cut(self, most: int = MOST_SENTENCES) -> "Finding":
        """The finding with no more than so many sentences in its lead."""
        return Finding(self.lead[:most], [*self.lead[most:], *self.rest])

    def qualified(self, clause: str) -> "Finding":
        """The finding with a clause at the end of its first sentence."""
        if not clause or not self.lead:
            return self
        return Finding([f"{self.lead[0].removesuffix('.')}, {clause}.", *self.lead[1:]], self.rest)

    def supposing(self, condition: str) -> "Finding":
        """The finding as one paragraph of detail, which holds only under a ``condition`` such as "If it changes"."""
        return Finding([], supposed(condition, self.lines))


def supposed(condition: str, sentences: Sequence[str]) -> list[str]:
    """The sentences as one paragraph that opens with the condition; no paragraph if there are none."""
    if not sentences:
        return []
    first, *others = sentences
    return [" ".join([f"{condition}, {first[0].lower()}{first[1:]}", *others])]


def listed(items: Sequence[str]) -> str:
    """The items as one phrase: a, b and c."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
