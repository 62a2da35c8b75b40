"""Parameters that depend on values, such as a retention period for each item and purpose."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from enforcer.model.intervals import Duration
from enforcer.model.logic import compare, conjoin, disjoin, negate
from enforcer.model.tree import Const, Formula, Term

#: A value for each key of the parameter, or None where any will do.
CasePattern = tuple[str | None, ...]


@dataclass(frozen=True)
class Schedule(Duration):
    """As a bound, for the values of the variables ``by``. ``seconds`` opens an interval."""

    name: str = ""
    by: tuple[str, ...] = ()
    default: Duration = field(default_factory=Duration)
    #: The first that fits applies.
    cases: tuple[tuple[CasePattern, Duration], ...] = ()

    @property
    def is_calendar(self) -> bool:
        return True

    def with_case(self, pattern: CasePattern, length: Duration) -> Schedule:
        """One that names more values comes first, and then the later one."""
        cases = [(pattern, length), *(case for case in self.cases if case[0] != pattern)]
        return replace(self, cases=tuple(sorted(cases, key=lambda case: case[0].count(None))))

    @property
    def shortest(self) -> int:
        return min(each.shortest for each in self._lengths)

    @property
    def longest(self) -> int:
        return max(each.longest for each in self._lengths)

    @property
    def _lengths(self) -> list[Duration]:
        lengths = (*(length for _, length in self.cases), self.default)
        return [replace(each, seconds=each.seconds + self.seconds) for each in lengths]

    def is_set(self, values: Sequence[Term]) -> Formula:
        return disjoin(*(_fits(pattern, values) for pattern, _ in self.cases))

    def split(
        self, values: Sequence[Term], build: Callable[[Duration, Formula, Formula], Formula]
    ) -> list[Formula]:
        """``build`` takes each length, the test for where it applies, and that of its own case."""
        patterns = [*(pattern for pattern, _ in self.cases), (None,) * len(self.by)]
        built = []
        for position, (pattern, length) in enumerate(zip(patterns, self._lengths, strict=True)):
            rivals = (
                _fits(each, values) for each in patterns[:position] if _overlap(each, pattern)
            )
            fits = _fits(pattern, values)
            built.append(build(length, conjoin(fits, *map(negate, rivals)), fits))
        return built

    def in_words(self) -> str:
        return f"the {self.name.replace('_', ' ')} period of that {' and '.join(self.by)}"

    def __str__(self) -> str:
        return f"{self.name}({', '.join(self.by)})"


def _fits(pattern: CasePattern, values: Sequence[Term]) -> Formula:
    pairs = zip(values, pattern, strict=True)
    return conjoin(*(compare("=", term, Const(text)) for term, text in pairs if text is not None))


def _overlap(one: CasePattern, other: CasePattern) -> bool:
    return all(None in pair or pair[0] == pair[1] for pair in zip(one, other, strict=True))
