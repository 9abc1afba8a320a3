"""Slow, dense versions of the definitions, sharing no code with the package."""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg, optimize


def dummies(frame, effects):
    blocks = []
    for effect in effects:
        name, _, slope = effect.rstrip("]").partition("[")
        block = pd.get_dummies(frame.groupby(name.split("^")).ngroup()).to_numpy(float)
        blocks.append(block)
        if slope:
            blocks.append(block * (frame[slope] - frame[slope].mean()).to_numpy()[:, None])
    return linalg.orth(np.hstack(blocks), 1e-10)


class Regression:
    """Generalised least squares on every row and every dummy."""

    def __init__(
        self,
        frame,
        regressors=("d", "x", "z"),
        effects=("unit", "year"),
        weights=None,
        cluster="unit",
        covariance=None,
    ):
        self.frame, self.k, self.names = frame, len(regressors), list(regressors)
        self.effects = dummies(frame, effects)
        self.X = np.hstack([frame[self.names].to_numpy(float), self.effects])
        self.y = frame.y.to_numpy(float)
        self.w = np.ones(len(frame)) if weights is None else frame[weights].to_numpy(float)
        self.W = np.diag(self.w) if covariance is None else np.linalg.inv(covariance)
        self.M = np.linalg.inv(self.X.T @ self.W @ self.X)
        self.beta = self.M @ self.X.T @ self.W @ self.y
        self.e = self.y - self.X @ self.beta
        self.groups = list(frame.groupby(cluster).indices.values())

    def net(self, values, columns):
        return values - columns @ np.linalg.solve(
            columns.T @ self.W @ columns, columns.T @ self.W @ values
        )

    def cr0(self, resid=None):
        weighted = self.W @ (self.e if resid is None else resid)
        scores = np.array([self.X[g].T @ weighted[g] for g in self.groups]) @ self.M[:, : self.k]
        return scores.T @ scores

    def cr2(self, constraints, working=None):
        """The covariance of the constraints, and eta."""
        n = len(self.y)
        phi = np.eye(n) if working is None else working
        maker = np.eye(n) - self.X @ self.M @ self.X.T @ self.W
        direction = self.W @ self.X @ self.M[:, : self.k] @ np.atleast_2d(constraints).T
        scores, ps = [], []
        for g in self.groups:
            root = linalg.cholesky(phi[np.ix_(g, g)])
            values, vectors = np.linalg.eigh(root @ maker[g] @ phi @ maker[g].T @ root.T)
            kept = values > 1e-11 * values.max()
            adjustment = (
                root.T @ (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T @ root
            )
            scores.append(self.e[g] @ adjustment @ direction[g])
            ps.append(maker[g].T @ adjustment @ direction[g])
        standard = linalg.fractional_matrix_power(sum(p.T @ phi @ p for p in ps), -0.5).real
        total = 0
        for first, second in itertools.product(ps, ps):
            block = standard @ first.T @ phi @ second @ standard
            total += np.sum(block * block.T) + np.trace(block) ** 2
        scores, q = np.array(scores), direction.shape[1]
        return scores.T @ scores, q * (q + 1) / total

    def cell_means(self, values):
        frame = self.frame.assign(v=values * self.w, mass=self.w)
        sums = frame.groupby(["unit", "year"])[["v", "mass"]].sum()
        return (sums.v / sums.mass).unstack().to_numpy()


class FewTreated:
    """Contrasts, donors and scales, one cluster at a time."""

    def __init__(self, model, size=None, trend=False):
        self.model, self.trend = model, trend
        grouped = model.frame.assign(mass=model.w, square=model.w**2).groupby(["unit", "year"])
        self.weight = grouped.mass.sum().unstack().to_numpy()
        self.d = grouped.d.first().unstack().to_numpy()
        self.size = (
            grouped[size].sum().unstack().to_numpy()
            if size
            else self.weight**2 / grouped.square.sum().unstack().to_numpy()
        )
        self.e = model.cell_means(model.e)
        self.dt = model.cell_means(model.net(model.X[:, 0], model.effects))
        self.treated = [j for j, row in enumerate(self.d) if np.nanmax(row) > np.nanmin(row)]
        self.controls = [i for i in range(len(self.d)) if i not in self.treated]
        variation = np.array([self.path(j, j)[1] for j in self.treated])
        self.share = dict(zip(self.treated, variation / variation.sum()))

    def path(self, j, i):
        both = ~np.isnan(self.d[j] + self.d[i])
        w, own = self.weight[j, both], np.vander(np.flatnonzero(both), 1 + self.trend)
        root = np.sqrt(w)
        dd = (
            self.d[j, both]
            - own @ np.linalg.lstsq(own * root[:, None], self.d[j, both] * root, rcond=None)[0]
        )
        vector = np.zeros(len(both))
        vector[both] = w * dd
        return vector, w @ dd**2

    def rho(self, j, i):
        vector, variation = self.path(j, i)
        return None if variation < 1e-12 else self.share[j] * vector / variation

    def apply(self, j, i, values):
        return self.rho(j, i) @ np.nan_to_num(values[i])

    def donors(self, j):
        return [i for i in self.controls if self.rho(j, i) is not None]

    def z(self, j, i):
        squares = self.rho(j, i) ** 2
        return np.nansum(squares / self.size[i]) / squares.sum()

    def rescaled(self, j, values):
        """h_j xi_i for each donor."""
        errors = np.array([self.apply(j, i, values) for i in self.donors(j)])
        z = np.array([self.z(j, i) for i in self.donors(j)])
        a, b = optimize.nnls(np.column_stack([np.ones(len(z)), z]), errors**2)[0]
        return np.sqrt(a + b * self.z(j, j)) * errors / np.sqrt(a + b * z)

    def permutation(self, null):
        """The actual statistic, and that of every other assignment."""
        r = self.e + (self.model.beta[0] - null) * self.dt
        table = {
            (j, i): self.apply(j, i, r)
            for j in self.treated
            for i in range(len(r))
            if self.rho(j, i) is not None
        }
        totals = {
            donors: sum(table[pair] for pair in zip(self.treated, donors))
            for donors in itertools.permutations(range(len(r)), len(self.treated))
            if all(pair in table for pair in zip(self.treated, donors))
        }
        return totals.pop(tuple(self.treated)), np.array(list(totals.values()))


def all_sums(tables):
    return np.array([sum(values) for values in itertools.product(*tables)])


def pvalue(statistic, draws, tails="symmetric", alternative="two-sided"):
    def tail(s, d):
        return (1 + np.sum(d >= s - 1e-10)) / (1 + len(d))

    upper, lower = tail(statistic, draws), tail(-statistic, -draws)
    if alternative != "two-sided":
        return upper if alternative == "greater" else lower
    return (
        tail(abs(statistic), abs(draws)) if tails == "symmetric" else min(1, 2 * min(upper, lower))
    )
