"""What a user would otherwise run: plain JAX, SciPy's solve_ivp, and Chebyshev collocation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from numpy.polynomial import Chebyshev
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import LinearOperator, eigs

REYNOLDS, EPSILON, GAMMA = 140.0, 0.014156, 0.70575


def ekman_flow(z, xp=np):
    """U, U'' and V' of the Ekman spiral."""
    sine, cosine = xp.exp(-z) * xp.sin(z + EPSILON), xp.exp(-z) * xp.cos(z + EPSILON)
    return sine - np.sin(EPSILON), -2 * cosine, sine + cosine


def ekman_dense(z, lam, p=None):
    u, uzz, vz = ekman_flow(z, jnp)
    b = 2 * GAMMA**2 + REYNOLDS * (1j * GAMMA * u + lam)
    a = GAMMA**2 * (b - GAMMA**2) + 1j * GAMMA * REYNOLDS * uzz
    last = [1j * GAMMA * REYNOLDS * vz, 2, 0, 0, b - GAMMA**2, 0]
    return jnp.array([*np.eye(6)[1:4].tolist(), [-a, 0, b, 0, 0, -2], np.eye(6)[5].tolist(), last], dtype=complex)


def plain_ggem(magnus, steps=500):
    """GGEM on the Ekman layer as one would first write it: `vmap` of a scan of `@`, `expm` and `argmax`.

    It is spared the far field, and starts from a fixed frame.
    """
    h = -10 / steps

    def advance(y, z, lam):
        if magnus:
            first, second = (ekman_dense(z + h * (3 + sign * 3**0.5) / 6, lam) for sign in (-1, 1))
            exponent = h / 2 * (first + second) + h**2 / 48**0.5 * (second @ first - first @ second)
            return jax.scipy.linalg.expm(exponent) @ y
        slopes = [ekman_dense(z, lam) @ y]
        for fraction in (0.5, 0.5, 1):
            slopes.append(ekman_dense(z + fraction * h, lam) @ (y + fraction * h * slopes[-1]))
        return y + h / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])

    def pivot(y):
        unused, product = jnp.ones(3), 1.0
        for _ in range(3):
            row, column = jnp.unravel_index(jnp.argmax((y * y.conj()).real * unused[None]), y.shape)
            unit, product = y[:, column] / y[row, column], product * y[row, column]
            y, unused = (y - unit[:, None] * y[row][None]).at[:, column].set(unit), unused.at[column].set(0)
        return y, jnp.log(abs(product))

    def one(lam):
        frame = jnp.vander(jnp.arange(1.0, 7), 3) + 0j
        return lax.scan(lambda y, z: pivot(advance(y, z, lam)), frame, 10 + h * jnp.arange(steps))[1].sum()

    return jax.jit(jax.vmap(one))


def boussinesq_by_solve_ivp(lam, rtol, c=0.4, length=8.0, method="DOP853"):
    """D on [-length, length] by continuous orthogonalization, with Vandermonde bases at the ends."""
    width = np.sqrt(1 - c * c)
    a = np.eye(4, k=1, dtype=complex)
    rates = np.roots([1, 0, -(width**2), -2 * lam * c, lam**2])
    rates = rates[np.argsort(rates.real)]

    def field(x, state, growth):
        slope = np.tanh(width * x / 2)
        u = 1.5 * width**2 * (1 - slope**2)
        a[3, :3] = -(lam**2) - 2 * u * (width**2 - u), 2 * lam * c + 4 * width * slope * u, width**2 - 2 * u
        q = state[:8].reshape(4, 2)
        moved = a @ q
        inner = q.conj().T @ moved
        return np.append(moved - q @ inner, inner[0, 0] + inner[1, 1] - growth)

    frames, log = [], 0
    for start, pair in ((-length, rates[2:]), (length, rates[:2])):
        q, r = np.linalg.qr(np.vander(pair, 4, increasing=True).T)
        state = np.append(q, np.log(r[0, 0] * r[1, 1] / (pair[1] - pair[0])))
        end = solve_ivp(field, (start, 0), state, method, args=(pair.sum(),), rtol=rtol, atol=rtol / 100).y[:, -1]
        frames.append(end[:8].reshape(4, 2))
        log += end[8]
    return np.linalg.det(np.hstack(frames)) * np.exp(log)


@functools.cache
def _collocation(size, stretch):
    """Points of the half-line, and derivatives there of Chebyshev bases that meet the wall's conditions."""
    t = np.cos(np.pi * (np.arange(size) + 0.5) / size)
    bubble, dt_dz = Chebyshev([0.5, 0, -0.5]), Chebyshev([1, -1]) ** 2 / (2 * stretch)

    def derivatives(power, count):
        basis, tables = [bubble**power * Chebyshev.basis(j) for j in range(size)], []
        for _ in range(count):
            tables.append(np.array([f(t) for f in basis]).T)
            basis = [dt_dz * f.deriv() for f in basis]
        return tables

    return stretch * (1 + t) / (1 - t), derivatives(2, 5), derivatives(1, 3)


def ekman_by_collocation(size, stretch, shift=0.002 - 0.117j):
    """The eigenvalue nearest `shift`. The differentiation matrices are cached, and so not timed."""
    z, phi, w = _collocation(size, stretch)
    u, uzz, vz = (1j * GAMMA * REYNOLDS * f[:, None] for f in ekman_flow(z))
    laplacian = phi[2] - GAMMA**2 * phi[0]
    top = phi[4] - GAMMA**2 * phi[2] - (GAMMA**2 + u) * laplacian + uzz * phi[0]
    a = np.block([[top, 2 * w[1]], [-vz * phi[0] - 2 * phi[1], w[2] - (GAMMA**2 + u) * w[0]]])
    b = REYNOLDS * scipy.linalg.block_diag(laplacian, w[0]).astype(complex)
    factors = scipy.linalg.lu_factor(a - shift * b, check_finite=False)
    inverse = LinearOperator(
        a.shape, lambda v: scipy.linalg.lu_solve(factors, b @ v, check_finite=False), dtype=complex
    )
    return shift + 1 / eigs(inverse, k=1, ncv=6, tol=1e-10, v0=np.ones(len(a)), return_eigenvectors=False)[0]


def orr_sommerfeld_by_collocation(size, reynolds=1e4):
    """All phase speeds of plane Poiseuille flow at wavenumber 1, for φ = (1 - y²)f with f = 0 at the walls."""
    y = np.cos(np.pi * np.arange(size + 1) / size)
    weights = np.r_[2, np.ones(size - 1), 2] * (-1) ** np.arange(size + 1)
    d = np.outer(weights, 1 / weights) / (y[:, None] - y + np.eye(size + 1))
    d -= np.diag(d.sum(axis=1))
    d2, inner, flow = d @ d, slice(1, -1), (1 - y**2)[:, None]
    d4 = (flow * (d2 @ d2) - 8 * y[:, None] * (d2 @ d) - 12 * d2)[inner, inner] / flow[inner].T
    eye = np.eye(size - 1)
    laplacian = d2[inner, inner] - eye
    a = flow[inner] * laplacian + 2 * eye - (d4 - 2 * d2[inner, inner] + eye) / (1j * reynolds)
    return np.linalg.eigvals(np.linalg.solve(laplacian, a))
