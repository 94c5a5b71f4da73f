"""The paper in plain NumPy, sharing no code with sdgrad. Points are flat vectors."""

import numpy as np


class Euclidean:
    def __init__(self, project=lambda x: x):
        self.project = project

    def prox(self, gradient, z, center, eta):
        return self.project(z - gradient / eta)


class Power:
    """ω = ½·e·ln n·n^((p−1)(2−p)/p)·‖magnitudes‖_p², for `split` into n atoms."""

    def __init__(self, n, split):
        self.p, self.split = 1 + 1 / np.log(n), split
        self.constant = np.e * np.log(n) * n ** ((self.p - 1) * (2 - self.p) / self.p)

    def omega(self, x):
        return self.constant / 2 * np.linalg.norm(self.split(x)[0], self.p) ** 2

    def half_square_gradient(self, x, order):
        sizes, atoms = self.split(x)
        if not sizes.any():
            return 0 * x
        return np.linalg.norm(sizes, order) ** (2 - order) * sizes ** (order - 1) @ atoms

    def prox(self, gradient, z, center, eta):
        dual = self.constant * self.half_square_gradient(z - center, self.p) - gradient / eta
        return center + self.half_square_gradient(dual, self.p / (self.p - 1)) / self.constant


def l1(n):
    return Power(n, lambda x: (np.abs(x), np.diag(np.sign(x))))


def group(labels):
    def split(x):
        blocks = np.array([np.where(labels == label, x, 0) for label in np.unique(labels)])
        sizes = np.linalg.norm(blocks, axis=1)
        return sizes, blocks / np.where(sizes > 0, sizes, 1)[:, None]

    return Power(len(np.unique(labels)), split)


def nuclear(shape):
    def split(x):
        left, sizes, right = np.linalg.svd(x.reshape(shape), full_matrices=False)
        return sizes, np.array([np.outer(u, v).ravel() for u, v in zip(left.T, right, strict=True)])

    return Power(min(shape), split)


def sagd(gradients, start, eta, geometry):
    x = z = start
    for t, gradient in enumerate(gradients, 1):
        beta = 3 / (t + 2)
        y = (1 - beta) * x + beta * z
        z = geometry.prox(gradient(y), z, start, eta / (t + 1))
        x = (1 - beta) * x + beta * z
        yield x


def sge(gradients, start, eta, geometry, same_batch=True):
    before = x = z = start
    stored = 0
    for t, gradient in enumerate(gradients, 1):
        alpha, beta = (t - 1) / t, 3 / (t + 2)
        now = gradient(x)
        earlier = gradient(before) if same_batch else stored
        z = geometry.prox(now + alpha * (now - earlier), z, start, eta / t)
        before, x, stored = x, (1 - beta) * x + beta * z, now
        yield x


def smd(gradients, start, eta, geometry):
    visited = [start]
    for gradient in gradients:
        visited.append(geometry.prox(gradient(visited[-1]), visited[-1], start, eta))
        yield np.mean(visited[1:], axis=0)


def stages(method, gradients, start, etas, lengths, geometry, sparse=lambda x: x):
    gradients = iter(gradients)
    for eta, length in zip(etas, lengths, strict=True):
        *path, end = method([next(gradients) for _ in range(length)], start, eta, geometry)
        start = sparse(end)
        yield from [*path, start]


def top_k(s):
    return lambda x: np.where(np.abs(x) >= np.sort(np.abs(x))[-s], x, 0)
