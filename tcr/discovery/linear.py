"""A power flow linearised as sparse matrices, and weighted least squares on it when injections are uncertain too."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tcr.arrays import Floats, Ints

BLOCK_UNKNOWNS = 20_000
BLOCK_COLUMNS = 128
PROBES = 256


class Linearised:
    """`balance @ state = injections + into_state @ push`, and meters read `read @ state + into_meters @ push`.

    A line's push is its parameter's relative change times its driver, such as its flow. The first rows of `balance`
    belong to the injections. Arguments and results have a row for each interval or trial.
    """

    def __init__(self, balance: sp.sparray, read: sp.sparray, into_state: sp.sparray, into_meters: sp.sparray) -> None:
        self.balance, self.read = sp.csc_array(balance), sp.csr_array(read)
        self._into_state, self._into_meters = sp.csr_array(into_state), sp.csr_array(into_meters)
        self._factor = splu(self.balance, permc_spec="MMD_AT_PLUS_A")
        self.states, self.lines = self._into_state.shape

    def of_injections(self, injections: Floats) -> Floats:
        """How meters answer to injections."""
        return (self.read @ self._factor.solve(self.padded(injections).T)).T

    def of_pushes(self, pushes: Floats) -> Floats:
        """How meters answer to pushes."""
        return (self._into_meters @ pushes.T + self.read @ self._factor.solve(self._into_state @ pushes.T)).T

    def to_injections(self, weighted: Floats) -> Floats:
        """The transpose of `of_injections`, with a column for every row of `balance`."""
        return self._factor.solve(self.read.T @ weighted.T, trans="T").T

    def to_pushes(self, weighted: Floats) -> Floats:
        """The transpose of `of_pushes`."""
        return (self._into_meters.T @ weighted.T + self._into_state.T @ self.to_injections(weighted).T).T

    def columns(self, lines: Ints) -> Floats:
        """How meters answer to a unit push on each of these lines."""
        pushes = np.zeros((len(lines), self.lines))
        pushes[np.arange(len(lines)), lines] = 1
        return self.of_pushes(pushes)

    def padded(self, by_injection: Floats) -> Floats:
        return np.pad(by_injection, ((0, 0), (0, self.states - by_injection.shape[1])))


class Reconciler:
    """Explains residuals by errors of the injections, as a state estimator does, for several intervals at once.

    Each interval has its own meter weights and injection variances. All are factorised as one block-diagonal system.
    """

    def __init__(self, model: Linearised, weight: Floats, variance: Floats) -> None:
        self._weight, self._variance = weight, model.padded(variance)
        self._injections, copies = variance.shape[1], sp.eye_array(len(weight))
        self._read, balance = sp.kron(copies, model.read, format="csr"), sp.kron(copies, model.balance, format="csr")
        gain = self._read.T @ sp.diags_array(weight.ravel()) @ self._read
        self._factor = splu(
            sp.block_array([[gain, balance.T], [balance, -sp.diags_array(self._variance.ravel())]]).tocsc()
        )

    def solve(self, residual: Floats) -> tuple[Floats, Floats]:
        """For trials by intervals by meters: the residual that is left, and the injections' errors."""
        trials, size = len(residual), self._variance.size
        pulled = self._read.T @ (residual * self._weight).reshape(trials, -1).T
        solution = self._factor.solve(np.vstack([pulled, np.zeros_like(pulled)]))
        left = residual - (self._read @ solution[:size]).T.reshape(residual.shape)
        errors = solution[size:].T.reshape(trials, *self._variance.shape) * self._variance
        return left, errors[:, :, : self._injections]


def reconcile(model: Linearised, weight: Floats, variance: Floats, residual: Floats) -> tuple[Floats, Floats]:
    """`Reconciler.solve` over a whole history, a block of intervals at a time."""
    left, errors = residual.copy(), np.zeros((len(residual), *variance.shape))
    uncertain, block = np.flatnonzero(variance.any(axis=1)), max(1, BLOCK_UNKNOWNS // (2 * model.states))
    for start in range(0, len(uncertain), block):
        rows = uncertain[start : start + block]
        left[:, rows], errors[:, rows] = Reconciler(model, weight[rows], variance[rows]).solve(residual[:, rows])
    return left, errors


class Information:
    """The Gram matrix of the line parameters, of which only the columns asked for are ever formed.

    It is the elementwise product of the drivers' Gram matrix and that of the meters' answers in a typical interval.
    """

    def __init__(self, model: Linearised, weight: Floats, variance: Floats, drivers: Floats) -> None:
        self._model, self._drivers, self._weight = model, drivers, weight.mean(axis=0)
        self._energy = np.einsum("tl,tl->l", drivers, drivers)
        self._variance, self._reconciler = variance[:1], None
        if variance.any():
            if (variance != variance[0]).any():
                patterns = min(len(variance), int(np.clip(BLOCK_UNKNOWNS // (4 * model.states), 4, 48)))
                self._variance = variance[np.random.default_rng(0).choice(len(variance), patterns, replace=False)]
            weights = np.tile(self._weight, (len(self._variance), 1))
            self._reconciler = Reconciler(model, weights, self._variance)
        self._columns: dict[int, Floats] = {}
        self.exact = np.zeros(model.lines, bool)
        self.diagonal = self._probed() if model.lines > 2 * PROBES else np.zeros(model.lines)
        if model.lines <= 2 * PROBES:
            self.refine(np.arange(model.lines))

    def weighed(self, answers: Floats) -> Floats:
        """Each row times the precision of the meters, less what errors of the injections could explain."""
        if self._reconciler is None:
            return answers * self._weight
        return (
            self._reconciler.solve(np.repeat(answers[:, None], len(self._variance), axis=1))[0].mean(axis=1)
            * self._weight
        )

    def columns(self, lines: Ints) -> Floats:
        """The given lines by all lines."""
        missing = np.array([line for line in lines if line not in self._columns], int)
        for start in range(0, len(missing), BLOCK_COLUMNS):
            some = missing[start : start + BLOCK_COLUMNS]
            shapes = self._model.to_pushes(self.weighed(self._model.columns(some)))
            self._columns |= zip(some.tolist(), shapes * (self._drivers[:, some].T @ self._drivers), strict=True)
        return np.array([self._columns[line] for line in lines]).reshape(len(lines), self._model.lines)

    def among(self, lines: Ints) -> Floats:
        """The Gram matrix of these lines alone."""
        answers, drivers = self._model.columns(lines), self._drivers[:, lines]
        shapes = answers @ self.weighed(answers).T if len(lines) else np.zeros((0, 0))
        return (shapes + shapes.T) / 2 * (drivers.T @ drivers)

    def refine(self, lines: Ints) -> None:
        """Make the diagonal exact for these lines."""
        lines = lines[~self.exact[lines]]
        for start in range(0, len(lines), BLOCK_COLUMNS):
            some = lines[start : start + BLOCK_COLUMNS]
            answers = self._model.columns(some)
            self.diagonal[some] = (answers * self.weighed(answers)).sum(axis=1) * self._energy[some]
        self.exact[lines] = True

    def _probed(self) -> Floats:
        """The diagonal to within about 10%, as the variance of the score under simulated noise."""
        rng, patterns = np.random.default_rng(0), len(self._variance)
        trials = max(1, PROBES // patterns)
        sigma = np.divide(1, np.sqrt(self._weight), out=np.zeros(len(self._weight)), where=self._weight > 0)
        noise = rng.standard_normal((trials, patterns, len(sigma))) * sigma
        if self._reconciler is not None:
            injected = rng.standard_normal((trials, *self._variance.shape)) * np.sqrt(self._variance)
            noise += self._model.of_injections(injected.reshape(trials * patterns, -1)).reshape(noise.shape)
            noise = self._reconciler.solve(noise)[0]
        scores = self._model.to_pushes(noise.reshape(trials * patterns, -1) * self._weight)
        return (scores**2).mean(axis=0) * self._energy
