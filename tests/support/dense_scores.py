"""The robust scores of SAR, MESS, SEM and SARAR, written with dense matrices."""

import numpy as np
from scipy import linalg, optimize

from tests.support.basics import numerical_jacobian, projection


class DenseScores:
    """The scores without their products within ``groups``. ``effects`` holds dummies.

    ``levels`` holds those of the factor whose lasting shocks the errors' filter spreads, if any.
    """

    def __init__(self, fit, effects, groups, levels=None):
        model = fit.model
        self.y = model._wendog
        self.exog = model._wexog
        self.effects = effects
        self.levels = levels
        self.w = model._all_weights[0].matrix.toarray()
        self.m = model._all_weights[-1].matrix.toarray()
        self.names = list(fit.params.index[self.exog.shape[1] :])
        self.theta = fit.params[self.names].to_numpy()
        self.members = np.equal.outer(np.asarray(groups), np.unique(groups)).astype(float)
        self.same = self.members @ self.members.T

    def at(self, theta):
        """The residuals, the projection, beta's weights, and each score's term, C and B."""
        given = dict(zip(self.names, theta, strict=True))
        identity = np.eye(len(self.y))
        lag = identity - given.get("rho", 0) * self.w
        if "alpha" in given:
            lag = linalg.expm(given["alpha"] * self.w)
        error = identity - given.get("lambda", 0) * self.m
        columns = error @ np.column_stack([self.exog, self.effects])
        off = identity - projection(columns)
        response = error @ lag @ self.y
        resid = off @ response
        scores = []
        for name in self.names:
            if name == "lambda":
                kernel = self.m @ np.linalg.inv(error)
                term = kernel @ resid
            else:
                kernel = -self.w if name == "alpha" else error @ self.w @ np.linalg.inv(error @ lag)
                term = kernel @ response
            between = kernel * (1 - self.same)
            centre = kernel * self.same + np.trace(off @ between) / np.trace(off) * identity
            if self.levels is not None:
                leaked = off @ self.m @ self.levels
                shapes = [off, leaked @ leaked.T]
                products = [[np.sum(a * b) for a in shapes] for b in shapes]
                c, d = np.linalg.solve(products, [np.sum(between * each) for each in shapes])
                centre = kernel * self.same + c * identity + d * shapes[1]
                term = term - self._of_effects(name, kernel, error, response)
            scores.append((term, centre, between))
        weights = np.linalg.pinv(columns, rcond=1e-11)[: self.exog.shape[1]]
        return resid, off, weights, response, scores

    def _of_effects(self, name, kernel, error, response):
        """The part of rho's term that lags the fitted effects."""
        return kernel @ projection(error @ self.effects) @ response * (name == "rho")

    def score(self, theta):
        resid, *_, scores = self.at(theta)
        return np.array([resid @ (term - centre @ resid) for term, centre, _ in scores])

    def check(self, sizes_of=None):
        """Beta, a Newton step in theta, and the sandwich, all at the fit's theta.

        ``sizes_of`` gives each row's variance from the residuals and the projection. Without it
        the clusters' sums are used.
        """
        resid, off, weights, response, scores = self.at(self.theta)
        observed = [off @ (term - centre @ resid) for term, centre, _ in scores]
        linear = np.column_stack([weights.T, *observed])
        if sizes_of is None:
            errors = self.members * resid[:, None]
            raised = self._jackknifed(errors, linear) if len(scores) > 1 else errors
            shares = raised.T @ linear
            lengths = [np.linalg.norm(each, axis=0) for each in (raised, errors)]
            errors = errors * lengths[0] / np.maximum(lengths[1], 1e-300)
            forms = [errors.T @ between @ errors for *_, between in scores]
        else:
            sizes = np.sqrt(sizes_of(resid, off))
            shares = sizes[:, None] * linear
            forms = []
            for name, (_, centre, between) in zip(self.names, scores, strict=True):
                kernel = between + np.diag(np.diag(centre)) - self._shift(off, between)
                form = off @ kernel @ (off if name == "lambda" else np.eye(len(off)))
                forms.append(sizes[:, None] * (form - off @ centre @ off) * sizes)
        k = len(weights)
        meat = shares.T @ shares
        meat[k:, k:] += [[np.sum(a * b.T) for a in forms] for b in forms]
        inverse = -np.linalg.inv(numerical_jacobian(self.score, self.theta))
        if len(scores) > 1:
            inverse = self._stretch(inverse @ meat[k:, k:] @ inverse.T) @ inverse
        error = (
            np.eye(len(off))
            - dict(zip(self.names, self.theta, strict=True)).get("lambda", 0) * self.m
        )
        terms = {"rho": error @ self.w @ self.y, "alpha": -self.w @ response, "lambda": 0 * resid}
        moved = [weights @ terms[name] for name in self.names]
        bread = linalg.block_diag(np.eye(k), inverse)
        bread[:k, k:] = -np.column_stack(moved) @ inverse
        return weights @ response, inverse @ self.score(self.theta), bread @ meat @ bread.T

    def _stretch(self, cov):
        """What widens ``cov`` to where the scores are two standard deviations from zero."""

        def scaled(theta):
            resid, *_, scores = self.at(theta)
            return np.array([resid @ (z - c @ resid) for z, c, _ in scores]) / (resid @ resid)

        slopes = numerical_jacobian(scaled, self.theta)
        variances, axes = np.linalg.eigh(cov)
        axis = axes[:, -1]
        ratios = []
        for reach in 2 * np.sqrt(variances[-1]) * np.array([1, -1]):
            target = slopes @ axis * reach
            end = optimize.least_squares(
                lambda theta, target=target: scaled(theta) - target,
                self.theta,
                bounds=(-0.99, 0.99),
                gtol=1e-14,
            )
            assert np.abs(end.fun).max() < 1e-9
            ratios.append((end.x - self.theta) @ axis / reach)
        self.stretch = max(np.sqrt(np.mean(np.square(ratios))), 1)
        return np.eye(2) + (self.stretch - 1) * np.outer(axis, axis)

    def _jackknifed(self, errors, columns):
        """Each cluster's residuals, in its column, from a fit on the ``columns`` without it."""
        left = np.eye(len(errors)) - projection(columns / np.linalg.norm(columns, axis=0))
        return np.linalg.solve(left * self.same, errors)

    @staticmethod
    def _shift(off, between):
        return np.trace(off @ between) / np.trace(off) * np.eye(len(off))
