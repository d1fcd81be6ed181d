"""`eigenvalues` at large orders, beside the method `co-rk` and sparse shift and invert. Run it on an idle machine.

The problem is λu = Δu + 12 sech²(x - sin(2y + 0.3) / 2) u, periodic across π, which does not separate. Each row runs in
a process of its own, which gives its peak memory.

    python benchmarks/orders.py [--orders 20 50 100 200] [--limit SECONDS] [--front]
"""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings

import numpy as np

LOW, HIGH = 4.5, 10.0  # the box holds three eigenvalues
METHODS = ("default", "co-rk", "sparse")


def well(x, y, xp):
    return 12 / xp.cosh(x - xp.sin(2 * y + 0.3) / 2) ** 2


def by_shooting(order, method):
    import jax

    jax.config.update("jax_enable_x64", True)
    import jaxevans as je

    problem = je.strip(lambda x, y, p: well(x, y, jax.numpy), 1, np.pi, modes=order // 2)
    box = je.Rectangle(LOW - 1j, HIGH + 1j)
    return lambda: je.eigenvalues(problem, box, method=None if method == "default" else method).values


def by_sparse(order, points=181, length=9.0, reach=6):
    """Differences of order 12 along x, and as many Fourier points across as the other methods have modes."""
    from scipy import sparse
    from scipy.linalg.lapack import dgbtrf, dgbtrs
    from scipy.sparse.linalg import LinearOperator, eigs

    def solve():
        x, across, offsets = np.linspace(-length, length, points), order // 2, np.arange(-reach, reach + 1)
        weights = np.linalg.solve(np.vander(1.0 * offsets, increasing=True).T, 2 * np.eye(len(offsets))[2])
        dxx = sparse.diags(weights / (x[1] - x[0]) ** 2, offsets, (points, points))
        squares = (2 * np.fft.fftfreq(across, 1 / across)) ** 2
        dyy = np.fft.ifft(-squares * np.fft.fft(np.eye(across))).real
        potential = well(x[:, None], np.arange(across) * np.pi / across, np)
        operator = sparse.kronsum(sparse.csr_array(dyy), dxx, "csc") + sparse.diags(potential.ravel())
        # LAPACK's banded factorization is several times quicker here than SuperLU's.
        shift, band = (LOW + HIGH) / 2, reach * across
        shifted = (operator - shift * sparse.eye(operator.shape[0])).tocoo()
        rows = np.zeros((3 * band + 1, shifted.shape[0]), order="F")
        rows[2 * band + shifted.row - shifted.col, shifted.col] = shifted.data
        factors, pivots, _ = dgbtrf(rows, band, band, overwrite_ab=True)
        inverse = LinearOperator(shifted.shape, lambda u: dgbtrs(factors, band, band, u, pivots)[0], dtype=float)
        values = eigs(operator, 6, sigma=shift, OPinv=inverse, return_eigenvectors=False)
        return values[(values.real > LOW) & (values.real < HIGH)]

    return solve


def front():
    import jax

    jax.config.update("jax_enable_x64", True)
    import jaxevans as je

    return lambda: je.eigenvalues(je.models.wrinkled_front(phase=np.pi), je.Circle(0, 0.002)).values


def measure(method, order):
    """Prints the values and the seconds of a first run, and then of a warm one."""
    warnings.simplefilter("ignore")  # the lowest order cannot meet the tolerance, and says so
    start = time.perf_counter()
    solve = front() if method == "front" else by_sparse(order) if method == "sparse" else by_shooting(order, method)
    for _ in range(2):
        values, end = np.sort(solve().real), time.perf_counter()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
        print(json.dumps({"values": values.tolist(), "seconds": end - start, "peak": peak}), flush=True)
        start = end


def runs(method, order, limit):
    command = [sys.executable, __file__, "--one", method, str(order)]
    try:
        output = subprocess.run(command, stdout=subprocess.PIPE, timeout=limit, check=True).stdout
    except subprocess.TimeoutExpired as late:
        output = late.stdout or b""
    return [json.loads(line) for line in output.splitlines()]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--orders", type=int, nargs="*", default=[20, 50, 100, 200])
    parser.add_argument("--methods", nargs="*", default=METHODS, choices=METHODS)
    parser.add_argument("--limit", type=float, default=300, help="seconds for both runs of a row")
    parser.add_argument("--front", action="store_true", help="time the wrinkled front too")
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        return measure(arguments.one[0], int(arguments.one[1]))

    reference = np.sort(by_sparse(64, points=401, length=11.0)().real)
    print("| Method | Order | New process, s | Warm, s | Peak, GB | Error |\n| --- | --- | --- | --- | --- | --- |")
    for method in arguments.methods:
        for order in arguments.orders:
            if not (found := runs(method, order, arguments.limit)):
                print(f"| {method} | {order} | over {arguments.limit:g} | | | |", flush=True)
                break
            first, last = found[0], found[-1]
            counted = len(last["values"]) == len(reference)
            error = f"{abs(last['values'] - reference).max():.0e}" if counted else "wrong count"
            warm = f"{last['seconds']:.2g}" if last is not first else ""
            print(
                f"| {method} | {order} | {first['seconds']:.3g} | {warm} | {last['peak']:.1f} | {error} |", flush=True
            )
    for name, run in zip(("new process", "warm"), runs("front", 0, arguments.limit) if arguments.front else ()):
        print(f"Wrinkled front at phase π, {name}: {run['seconds']:.3g} s, {run['peak']:.1f} GB, {run['values']}")


if __name__ == "__main__":
    main()
