"""This module asks for the counts that come before any other masked sum."""

from collections.abc import Sequence

from distsi_flower.protocol.cells import CountedColumn, CountsReply
from distsi_flower.protocol.plan import Plan
from distsi_flower.protocol.sums import Query
from distsi_flower.site.sums.counts import CountsSum

from .answers import Answers


def query(plan: Plan, columns: Sequence[CountedColumn]) -> Query:
    """Return the query, which is on every candidate so that a site applies its guards to them."""
    every, sums = tuple(range(len(plan.terms))), (CountsSum(columns=tuple(columns)),)
    return Query(plan, every, point=(0.0,) * len(every), sums=sums, purpose=CountsSum.name)


def totals(answers: Answers) -> CountsReply:
    total = answers.total(CountsSum)
    assert total
    return total
