"""The form of one entry in the table of checks."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

Subject = TypeVar("Subject")
Facts = Mapping[str, Any]  # the values that a message and a remedy name in braces


@dataclass(frozen=True)
class Check(Generic[Subject]):
    condition: Callable[[Subject], Iterable[Facts]]  # yields the facts of each fault that it finds, and usually nothing
    message: str
    remedy: str  # empty if the message names it

    def text(self, facts: Facts) -> str:
        return "; ".join(filter(None, (self.message, self.remedy))).format_map(facts)

    def findings(self, subject: Subject) -> list[str]:
        return [self.text(facts) for facts in self.condition(subject)]


def among(count: int, total: int, things: str = "draws") -> str:
    """The tail of a message about some of several ``things``."""
    return f" in {count} of {total} {things}" if total > 1 else ""
