"""The user's functions that the stored pickles name. Neither they nor this file may be renamed."""

import jax.numpy as jnp


def well(x, lam, p):
    return [[0, 1], [-p["depth"] / jnp.cosh(x) ** 2 - lam, 0]]


def free(x, lam, p):
    return [[0, 1], [-lam, 0]]


def delta(lam, p):
    return [[1, 0], [-2 * p["half"], 1]]


def halved(params):
    return {"half": params["strength"] / 2}


def bistable(u, p):
    return u * (1 - u) * (u - p["a"])


def logistic(u, p):
    return u * (1 - u)


def drum(r, lam, p):
    return [[0, 1], [-lam, -1 / r]]


def barrier(x, lam, p):
    return [[0, 1], [1 / jnp.cosh(x) ** 2 - lam**2, 0]]


def channel(x, y, p):
    return 6 / jnp.cosh(x) ** 2
