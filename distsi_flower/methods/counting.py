"""This module asks for the counts that come before any other masked sum."""

from collections.abc import Sequence

from distsi_flower.protocol.cells import CountedColumn, CountsReply
from distsi_flower.protocol.plan import Plan
from distsi_flower.protocol.sums import Query
from distsi_flower.site.sums.counts import CountsSum

from .answers import Answers


def query(plan: Plan, columns: Sequence[CountedColumn]) -> Query:
    """Return the query, which is on every candidate so that a site applies its guards to them."""
    return Query.at_zero(plan, CountsSum(columns=tuple(columns)), purpose=CountsSum.name)


def totals(answers: Answers) -> CountsReply:
    total = answers.total(CountsSum)
    assert total
    return total
