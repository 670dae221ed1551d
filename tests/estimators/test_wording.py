"""Warnings about separate runs of firms add up to the warning about them all."""

import numpy as np

from mcengine.estimators.fit_warnings.wording import Clauses, Count, Doubt, Names, doubt, merged, worded


def about(shares, first):
    names = Names(lambda row: f"F{first + row}", lambda *_: "")
    worst = names.listing(np.argsort(-np.array(shares)), rank=lambda row: -shares[row])
    reasons = Clauses({"calm": names.listing(np.arange(0)), "wild": names.listing(np.arange(first > 0))})
    count = Count(len(shares), "about " * (first > 0))
    return doubt("{name}: {count} of {fitted}: {fits}; {why}", name="{x}", count=count, fits=worst, why=reasons)


def test_the_worst_are_named_across_runs_and_all_are_counted():
    (text,) = worded(merged([about([1, 7, 3, 5], 0), about([6, 2, 8], 4)]), 99)
    assert text == "{x}: about 7 of 99: F6, F1, F4, F3, F2 and 2 more; wild for F4"


def test_a_doubt_about_most_fits_needs_most_of_them_all():
    assert list(worded(merged([Doubt("a", votes=3), Doubt("b", votes=3), Doubt("a", votes=-3)]), 9)) == ["b"]
