"""Sums over campaigns and their parents. The last axis of every array is the campaign's index."""

import numpy as np

from pipeline.engine.bounds import MAX_LEVELS
from pipeline.engine.roster import UNKNOWN_CAMPAIGN


class Lineage:
    def __init__(self, terms: np.ndarray) -> None:
        levels = [np.arange(len(terms))]
        while len(levels) < MAX_LEVELS and terms["parent"][levels[-1]].any():
            levels.append(terms["parent"][levels[-1]])
        self.levels = np.array(levels)  # [level, campaign]: itself, then its parents, then UNKNOWN_CAMPAIGN
        self.is_parent = np.bincount(terms["parent"], minlength=len(terms)) * levels[0] > 0
        self._exists = self.levels != UNKNOWN_CAMPAIGN

    def with_below(self, own: np.ndarray) -> np.ndarray:
        """Each campaign's figure plus those of the campaigns below it."""
        return self._fold_below(own, np.add)

    def most_below(self, own: np.ndarray) -> np.ndarray:
        """The largest of each campaign's figure and those of the campaigns below it."""
        return self._fold_below(own, np.maximum)

    def _fold_below(self, own: np.ndarray, combine: np.ufunc) -> np.ndarray:
        folded = own.copy()
        for parents in self.levels[1:]:
            children = np.flatnonzero(parents)
            combine.at(folded.T, parents[children], own.T[children])
        return folded

    def above(self, own: np.ndarray, missing: float) -> np.ndarray:
        """The figures of each campaign and of its parents, as [..., level, campaign]."""
        return np.where(self._exists, own[..., self.levels], missing)
