"""The paper's two algorithms in plain float64 NumPy, corrected as docs/paper.md lists.

Nothing here is shared with the package, and nothing is fast: tests compare the two.
"""

import itertools

import numpy as np


class Comparator:
    """Section 4, under the paper's names. A distance that is not finite is skipped."""

    def __init__(
        self, threshold=4.0, smoothing=0.0, warm_up=2, freeze_after=np.inf, learn_on_match=False
    ):
        self.threshold, self.alpha, self.warm_up = threshold, smoothing, max(warm_up, 2)
        self.freeze_after, self.learn_on_match = freeze_after, learn_on_match
        self.m, self.shelldist, self.shellvar = 0, 0.0, 0.0
        self.dist_weight = self.var_weight = 0.0

    def step(self, x, y=0.0, ex=0.0, ey=0.0):
        """Whether x matches y."""
        d = np.linalg.norm(np.asarray(x, float) - y)
        if not np.isfinite(d):
            return False
        bound = self.threshold * np.sqrt(self.shellvar + ex**2 + ey**2)
        match = self.m < self.warm_up or abs(d - self.shelldist) <= bound
        if self.m < self.freeze_after and (match or not self.learn_on_match):
            (self._moving if self.alpha else self._running)(d)
            self.m += 1
        return match

    def _running(self, d):
        m = self.m
        if m > 0:
            self.shellvar = ((d - self.shelldist) ** 2 + (m - 1) * self.shellvar) / m
        self.shelldist = (d + m * self.shelldist) / (m + 1)

    def _moving(self, d):
        alpha = self.alpha
        if self.m > 0:
            self.var_weight = alpha + (1 - alpha) * self.var_weight
            self.shellvar += alpha / self.var_weight * ((d - self.shelldist) ** 2 - self.shellvar)
        self.dist_weight = alpha + (1 - alpha) * self.dist_weight
        self.shelldist += alpha / self.dist_weight * (d - self.shelldist)


class Clusterer:
    """The addendum, with a full search for the closest pair. `members` lists each slot's rows."""

    def __init__(self, kmax, mask, cdist=1.5, weights=1.0, normalize=True):
        self.kmax, self.mask, self.cdist = kmax, np.array(mask, bool), cdist
        self.weights, self.normalize = np.asarray(weights, float), normalize
        self.p = np.zeros(kmax, int)
        self.C, self.V = np.zeros((2, kmax, len(mask)))
        self.low, self.high = np.full(self.mask.sum(), np.inf), np.full(self.mask.sum(), -np.inf)
        self.members = [[] for _ in range(kmax)]
        self.rows = self.kcount = self.searches = 0

    def _scale(self):
        span = self.high - self.low
        return self.weights / np.where(span > 0, span, np.inf) if self.normalize else self.weights

    def _distance(self, a, b):
        return np.linalg.norm((a - b)[self.mask] * self._scale())

    def dmax(self):
        """Step 10."""
        cvar = (self.V[:, self.mask] * self._scale() ** 2).sum(axis=1)
        return self.cdist * np.sqrt(self.p @ cvar / self.p.sum())

    def step(self, x):
        """The row's slot, the slot that took over its earlier rows or -1, sdrc, and if searched."""
        x = np.asarray(x, float)
        self.rows += 1
        if not np.isfinite(x).all():
            return -1, -1, 0.0, False
        self.low = np.minimum(self.low, x[self.mask])
        self.high = np.maximum(self.high, x[self.mask])
        self.kcount += 1
        if self.kcount <= self.kmax:
            self._restart(self.kcount - 1, x)
            return self.kcount - 1, -1, 0.0, False
        sdrc, nearest = min((self._distance(c, x), k) for k, c in enumerate(self.C))
        searched = sdrc > self.dmax()
        if searched:
            self.searches += 1
            pairs = itertools.combinations(range(self.kmax), 2)
            apart = [(self._distance(self.C[k], self.C[j]), k, j) for k, j in pairs]
            sdcc, k, j = min(apart, default=(np.inf, 0, 0))
            if sdrc > sdcc:
                self._fuse(k, j)
                self._restart(j, x)
                return j, k, sdrc, True
        self._join(nearest, x)
        return nearest, -1, sdrc, searched

    def _restart(self, k, x):
        self.p[k], self.C[k], self.V[k], self.members[k] = 1, x, 0, [self.rows - 1]

    def _fuse(self, k, j):
        a, b, shift = self.p[k], self.p[j], self.C[j] - self.C[k]
        self.V[k] = (a * self.V[k] + b * self.V[j] + a * b / (a + b) * shift**2) / (a + b)
        self.C[k] = (a * self.C[k] + b * self.C[j]) / (a + b)
        self.p[k] = a + b
        self.members[k] += self.members[j]

    def _join(self, k, x):
        before = x - self.C[k]
        self.C[k] += before / (self.p[k] + 1)
        self.V[k] = (self.p[k] * self.V[k] + before * (x - self.C[k])) / (self.p[k] + 1)
        self.p[k] += 1
        self.members[k].append(self.rows - 1)
