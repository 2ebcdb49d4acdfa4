"""Models from the fields that our users work in. Each has an exact `mean` and a noisy `sample`,
for points as the rows of an array, and is minimised."""

from __future__ import annotations

import numpy as np
from scipy import linalg, special, stats

Array = np.ndarray
SHOTS = 100


def _bits(qubits: int) -> Array:
    return (np.arange(2**qubits)[:, None] >> np.arange(qubits - 1, -1, -1)) & 1


class Circuit:
    """The energy of a four-qubit Ising chain, after layers of rotations and CNOT ladders.

    With `phases` each layer has a Z rotation after each Y rotation. Many angles are redundant.
    """

    def __init__(self, layers: int, phases: bool = False, field: float = 1.0):
        self.layers, self.phases, self.p = layers, phases, 4 * layers * (1 + phases)
        bits, hadamard = _bits(4), linalg.hadamard(16) / 4
        self.z = 1.0 - 2 * bits
        self.values = -np.stack([(self.z[:, :-1] * self.z[:, 1:]).sum(1), field * self.z.sum(1)])
        self.ladder = np.argsort((bits.cumsum(1) % 2) @ [8, 4, 2, 1])
        self.bases = np.hstack([np.eye(16), hadamard])

    def _chances(self, x: Array) -> Array:
        n = len(x)
        angles = x.reshape(n, self.layers, -1, 4)
        c, s = np.cos(angles[:, :, 0] / 2), np.sin(angles[:, :, 0] / 2)
        gates = np.stack([c, -s, s, c], -1).reshape(n, self.layers, 2, 2, 2, 2)
        pairs = gates[:, :, :, 0, :, None, :, None] * gates[:, :, :, 1, None, :, None, :]
        pairs = pairs.reshape(n, self.layers, 2, 4, 4)
        state = np.tile(np.eye(16)[0], (n, 1))
        for k in range(self.layers):
            state = state[:, self.ladder].reshape(n, 4, 4)
            state = (pairs[:, k, 0] @ state @ pairs[:, k, 1].transpose(0, 2, 1)).reshape(n, 16)
            if self.phases:
                state = state * np.exp(-0.5j * angles[:, k, 1] @ self.z.T)
        return (np.abs(state @ self.bases) ** 2).reshape(n, 2, 16)

    def mean(self, x: Array) -> Array:
        return (self._chances(x) * self.values).sum((1, 2))

    def sample(self, x: Array, rng: np.random.Generator) -> Array:
        counts = rng.multinomial(SHOTS // 2, self._chances(x) * (1 - 1e-12))
        return (counts * self.values).sum((1, 2)) / (SHOTS // 2)


class MaxCut:
    """Minus the mean cut that QAOA finds in a graph of six nodes; by default a prism."""

    PRISM = ((0, 1), (1, 2), (0, 2), (3, 4), (4, 5), (3, 5), (0, 3), (1, 4), (2, 5))

    def __init__(self, depth: int, edges=PRISM):
        bits = _bits(6)
        self.depth, self.p, self.ones = depth, 2 * depth, bits.sum(1)
        self.cut = sum(bits[:, i] ^ bits[:, j] for i, j in edges)
        self.sizes = np.arange(self.cut.max() + 1)
        self.hadamard = (linalg.hadamard(64) / 8).astype(complex)

    def _chances(self, x: Array) -> Array:
        cost = np.exp(-1j * x[:, : self.depth, None] * self.sizes)
        mixer = np.exp(-1j * x[:, self.depth :, None] * np.arange(6, -7, -2))
        state = 1 / 8
        for k in range(self.depth):
            state = (state * cost[:, k, self.cut]) @ self.hadamard
            state = (state * mixer[:, k, self.ones]) @ self.hadamard
        return np.abs(state) ** 2 @ (self.cut[:, None] == self.sizes)

    def mean(self, x: Array) -> Array:
        return -self._chances(x) @ self.sizes

    def sample(self, x: Array, rng: np.random.Generator) -> Array:
        return -rng.multinomial(SHOTS, self._chances(x) * (1 - 1e-12)) @ self.sizes / SHOTS


class Engine:
    """Minus the score of one game against a fixed opponent, about half of them drawn.

    Elo falls quadratically, with curvatures that span a factor of 100. One Elo is about 0.0011.
    """

    def __init__(self, p: int, seed: int = 0):
        rng = np.random.default_rng(seed)
        self.p, self.best = p, rng.uniform(-0.3, 0.3, p)
        turn = np.linalg.qr(np.eye(p) + 0.5 * rng.normal(size=(p, p)) / p**0.5)[0]
        curvatures = np.geomspace(0.01, 1, p)
        self.form = (turn * curvatures * 600 / curvatures.sum()) @ turn.T

    def elo_lost(self, x: Array) -> Array:
        return (((x - self.best) @ self.form) * (x - self.best)).sum(-1)

    def _win_and_not_lose(self, x: Array) -> Array:
        return special.expit(np.log(10) / 400 * (20 - self.elo_lost(x)[:, None] + [-190, 190]))

    def mean(self, x: Array) -> Array:
        return -self._win_and_not_lose(x).mean(1)

    def sample(self, x: Array, rng: np.random.Generator) -> Array:
        return -(rng.random((len(x), 1)) < self._win_and_not_lose(x)).mean(1)

    def _chances(self, first: Array, second: Array) -> Array:
        """Return the chances that the first setting wins, and that it does not lose."""
        elo = (self.elo_lost(second) - self.elo_lost(first))[:, None]
        return 1 / (1 + 10 ** (-(elo + np.array([-190, 190])) / 400))

    def margin(self, first: Array, second: Array) -> Array:
        return self._chances(first, second).sum(1) - 1

    def play(self, first: Array, second: Array, rng: np.random.Generator) -> Array:
        """Return 1 where the first setting wins its game, 0 for a draw and -1 for a loss."""
        return (rng.random((len(first), 1)) < self._chances(first, second)).sum(1) - 1.0

    def start(self, rng: np.random.Generator) -> Array:
        """40 Elo below the best, and within the bounds."""
        while True:
            away = rng.uniform(-1, 1, self.p)
            x = self.best + away * np.sqrt(40 / self.elo_lost(self.best + away))
            if np.abs(x).max() < 1:
                return x


class Psychometric:
    """A negative log-likelihood of 600 binary trials, estimated by inverse binomial sampling.

    The parameters are the logarithm of the noise, the bias and the lapse rate.
    """

    REPEATS = 10

    def __init__(self, truth=(0.0, 0.2, 0.06), seed: int = 0):
        rng = np.random.default_rng(seed)
        self.stimuli = 3 * rng.normal(size=600)
        self.right = rng.random(600) < self._right(np.array([truth]))[0]

    def _right(self, x: Array) -> Array:
        seen = special.ndtr((self.stimuli - x[:, 1:2]) / np.exp(x[:, :1]))
        return x[:, 2:] / 2 + (1 - x[:, 2:]) * seen

    def _likelihoods(self, x: Array) -> Array:
        return np.where(self.right, self._right(x), 1 - self._right(x))

    def mean(self, x: Array) -> Array:
        return -np.log(self._likelihoods(x)).sum(1)

    def sample(self, x: Array, rng: np.random.Generator) -> Array:
        rates = -np.log1p(-self._likelihoods(x))[:, None]
        misses = (rng.standard_exponential((len(x), self.REPEATS, 600)) / rates).astype(int)
        harmonic = np.append(0, np.cumsum(1 / np.arange(1, misses.max() + 1)))
        return harmonic[misses].sum((1, 2)) / self.REPEATS


class CartPole:
    """The cost of four feedback gains on a linearised cart-pole; up to 1e200 if unstable."""

    def __init__(self, steps: int = 100, effort: float = 0.1):
        rates = np.zeros((5, 5))
        rates[0, 1] = rates[2, 3] = 1
        rates[1, 2], rates[3, 2], rates[1, 4], rates[3, 4] = -0.717, 15.78, 0.976, -1.463
        both = linalg.expm(0.05 * rates)
        self.a, self.b, self.steps, self.effort = both[:4, :4], both[:4, 4], steps, effort
        self.weights, self.shocks = np.array([1, 0.1, 10, 0.1]), np.array([0.01, 0.05, 0.01, 0.05])

    @np.errstate(all="ignore")
    def mean(self, x: Array) -> Array:
        loop, cov, total = self.a + self.b[:, None] * x[:, None], np.zeros((len(x), 4, 4)), 0
        for _ in range(self.steps):
            cov = loop @ cov @ loop.transpose(0, 2, 1) + np.diag(self.shocks**2)
            total = total + cov
        prices = np.diag(self.weights) + self.effort * x[:, None] * x[:, :, None]
        return (total * prices).sum((1, 2)) / self.steps

    @np.errstate(all="ignore")
    def sample(self, x: Array, rng: np.random.Generator) -> Array:
        state, cost = np.zeros((len(x), 4)), 0
        for shock in rng.normal(size=(self.steps, len(x), 4)) * self.shocks:
            state = state @ self.a.T + (x * state).sum(1)[:, None] * self.b + shock
            cost = cost + state**2 @ self.weights + self.effort * (x * state).sum(1) ** 2
        return cost / self.steps

    def stable_start(self, rng: np.random.Generator) -> Array:
        while True:
            x = rng.uniform(0, [10, 15, 100, 25])
            if np.abs(np.linalg.eigvals(self.a + np.outer(self.b, x))).max() < 0.99:
                return x


class Stock:
    """Holding and shortage costs under Poisson demands. The mean is piecewise linear."""

    def __init__(self, rates, shortage: float = 4.0):
        self.rates, self.shortage = np.asarray(rates, float), shortage
        self.best = stats.poisson.ppf(shortage / (shortage + 1), self.rates)

    def _cost(self, left: Array) -> Array:
        return np.maximum(left, -self.shortage * left)

    def mean(self, x: Array) -> Array:
        demands = np.arange(60)[:, None]
        chances = stats.poisson.pmf(demands, self.rates)
        return (self._cost(x[:, None] - demands) * chances).sum((1, 2))

    def sample(self, x: Array, rng: np.random.Generator) -> Array:
        return self._cost(x - rng.poisson(self.rates, x.shape)).sum(1)
