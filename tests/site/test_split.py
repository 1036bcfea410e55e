import numpy as np

from distsi_flower import Study
from distsi_flower.site.split import held_out_rows


def draw(site="a", rows=400, sites=("a", "b"), **keys):
    study = Study(outcome="y", family="gaussian", sites=sites, **keys)
    return held_out_rows(
        study.scope.plan([], {}, is_narrowed=False, may_skip_split=False), site, rows
    )


def test_the_share_is_held_out():
    assert draw().sum() == 100
    assert draw(holdout=0.4).sum() == 160


def test_a_held_out_site_is_whole_and_spares_the_others():
    assert draw(holdout_sites=["a"]).all()
    assert not draw(holdout_sites=["b"]).any()


def test_the_draw_depends_on_the_seed_and_name_but_not_on_other_sites():
    assert np.array_equal(draw(), draw(sites=("z", "a", "c")))
    assert not np.array_equal(draw(), draw(seed=1))
    assert not np.array_equal(draw(), draw(site="b"))


def test_every_row_is_as_likely_to_be_held_out():
    shares = np.mean([draw(rows=20, seed=seed) for seed in range(2000)], axis=0)
    assert np.abs(shares - 0.25).max() < 4 * np.sqrt(0.25 * 0.75 / 2000)


def test_no_two_shares_give_parts_that_differ_by_one_patient():
    assert np.sum(draw(holdout=0.25) != draw(holdout=0.2525)) > 100
    study = Study(outcome="y", family="gaussian", sites=["a"], holdout=0.0025)
    assert not held_out_rows(study, "a", 400, fewest=10).any()
