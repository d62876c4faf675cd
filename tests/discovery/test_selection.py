"""Choosing faults from a score and an information matrix."""

from itertools import combinations

import numpy as np

from tcr.discovery.estimator.selection import Rules, select


class Dense:
    def __init__(self, matrix):
        self.matrix, self.diagonal = matrix, matrix.diagonal()

    def make_exact(self, entries):
        pass

    def rows(self, entries):
        return self.matrix[entries]


def test_two_faults_that_hide_each_other_are_found_as_trying_every_set_finds_them():
    # A sharp meter reads the difference of entries 0 and 1, and three others their sum.
    # Entries 2 to 4 are the gains of those three.
    slopes = np.c_[[[1000, -1000], [15, 15], [15, 15], [15, 15]], 30 * np.eye(4)[:, 1:]]
    residual = slopes @ [0.5, 0.5, 0, 0, 0]
    information, score, prior = slopes.T @ slopes, slopes.T @ residual, np.full(5, 5.0)
    is_common = np.arange(5) < 2
    price = np.where(is_common, 10.0, 15.0)

    def worth(entries):
        own = list(entries)
        return (
            score[own] @ np.linalg.solve((information + np.diag(prior))[np.ix_(own, own)], score[own])
            - price[own].sum()
        )

    best = max((each for size in range(1, 6) for each in combinations(range(5), size)), key=worth)
    assert worth([0]) < 0
    chosen = select(
        Dense(information), score, np.zeros(0, int), prior, Rules(price, 0 * price, np.zeros(5, bool), is_common)
    )
    assert sorted(chosen.active) == list(best) == [0, 1]
