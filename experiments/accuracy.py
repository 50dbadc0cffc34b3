"""How `fit` and `plan` do over a grid of problems. Prints the worst case of each claim."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import lpa_jax as lpa

jax.config.update("jax_enable_x64", True)
SEEDS, N = 200, 4000
KEY = jax.random.key(2024)
ARMS = {
    "random 4×4": lpa.arms.frobenius_sphere(KEY, 64, 4, 4),
    "random 3×7": lpa.arms.frobenius_sphere(KEY, 84, 3, 7),
    "hard 4×4": lpa.arms.hard(4),
}
SPECTRA = [(1,), (1, 1), (1, 0.1), (1, 1, 1), (1, 0.3, 0.1)]


@jax.jit
def one_seed(key, arms, weights, spectrum, noise):
    a, b = jax.random.split(key)
    theta = lpa.arms.random_theta(a, *arms.shape[1:], 3, singular_values=spectrum)
    samples = lpa.sample(b, arms, weights, theta, N, noise)
    return theta, samples


def measure(arms, design, spectrum, noise):
    """Mean errors of `fit`, `fit` told the rank, and unconstrained least squares; and the coverage."""
    errors, covered, flat = [], [], np.asarray(arms).reshape(len(arms), -1)
    for key in jax.random.split(KEY, SEEDS):
        theta, samples = one_seed(key, arms, design.weights, jnp.array([*spectrum, 0.0, 0.0][:3]), noise)
        found, told = lpa.fit(samples), lpa.fit(samples, rank=len(spectrum))
        x = flat[np.asarray(samples.index)]
        free = np.linalg.solve(x.T @ x, x.T @ np.asarray(samples.response)).reshape(theta.shape)
        errors.append([np.linalg.norm(m - theta) for m in (found.matrix, told.matrix, free)])
        covered.append(abs(flat @ np.ravel(found.matrix - theta)) < 1.96 * found.standard_error(arms))
    return *np.mean(errors, axis=0), np.mean(covered)


def near_the_threshold(arms, weights, is_symmetric):
    """The worst error against unconstrained least squares, as all but one singular value rise from zero."""
    flat = jnp.asarray(np.asarray(arms)).reshape(len(arms), -1)

    def errors(key, size, decay):
        a, b, c = jax.random.split(key, 3)
        (d1, d2), k = arms.shape[1:], min(arms.shape[1:])
        u, v = jax.random.orthogonal(a, d1)[:, :k], jax.random.orthogonal(b, d2)[:, :k]
        theta = u * jnp.r_[30, size * decay ** jnp.arange(k - 1)] @ (u if is_symmetric else v).T
        samples = lpa.sample(c, arms, weights, theta, 400, 1.0)
        free = jnp.linalg.lstsq(flat[samples.index], samples.response)[0].reshape(theta.shape)
        return jnp.array([jnp.linalg.norm(matrix - theta) for matrix in (lpa.fit(samples).matrix, free)])

    grid = {"size": np.geomspace(0.03, 10, 16), "decay": [0.6, 1.0]}
    means = lpa.sweep(errors, KEY, SEEDS, grid=grid).mean(axis=0)
    return np.max(means[..., 0] / means[..., 1])


def heavy_tails(key):
    a, b, c = jax.random.split(key, 3)
    arms, theta = lpa.arms.frobenius_sphere(a, 150, 3, 3), lpa.arms.random_theta(b, 3, 3)

    def student(key, shape, dtype):
        return jax.random.t(key, 2.1, shape, dtype)

    samples = lpa.sample(c, arms, lpa.optimal_design(arms).weights, theta, N, 0.1, distribution=student)
    paper = lpa.lowpopart(samples, 0.1 * 21**0.5, pilot_error=jnp.abs(samples.arms.values(theta)).max())
    return jnp.array(
        [jnp.linalg.norm(f.matrix - theta) for f in (lpa.fit(samples, robust=True), lpa.fit(samples), paper)]
    )


if __name__ == "__main__":
    told, free, coverage = [], [], []
    for name, arms in ARMS.items():
        design = lpa.optimal_design(arms)
        for spectrum, noise in itertools.product(SPECTRA, (0.05, 0.3, 1.0)):
            ours, with_rank, unconstrained, covers = measure(arms, design, spectrum, noise)
            # A singular value is detectable at four times the scale of the error, σ·√(B/n).
            case, detectable = (
                f"{name}, {spectrum}, σ = {noise}",
                spectrum[-1] > 4 * noise * (design.value / N) ** 0.5,
            )
            print(
                f"{case}: {ours / with_rank:.3f} {ours / unconstrained:.3f} {covers:.3f}",
                "" if detectable else "faint",
            )
            free.append((round(ours / unconstrained, 3), case))
            if detectable:
                told.append((round(ours / with_rank, 3), case))
                coverage.append(covers)
    print("Worst error against least squares told the rank, where detectable: {} ({})".format(*max(told)))
    print("Worst error against unconstrained least squares: {} ({})".format(*max(free)))
    print(f"Coverage of 95% intervals, where detectable: {min(coverage):.3f} to {max(coverage):.3f}")
    halves = np.asarray(ARMS["random 4×4"])
    for name, arms in (ARMS | {"symmetric 4×4": lpa.arms.subspace(halves + halves.mT)}).items():
        worst = near_the_threshold(arms, lpa.optimal_design(arms).weights, "symmetric" in name)
        print(f"Near the threshold, against unconstrained least squares, {name}: {worst:.3f}")
    print(
        "Student-t, 95th percentile: robust, plain, lowpopart:",
        np.quantile(lpa.sweep(heavy_tails, KEY, 400), 0.95, axis=0),
    )
    for criterion in "BEAD":
        sets = [*ARMS.values(), lpa.arms.random_bilinear(KEY, 24, 24, 6, 6)]
        worst = min(lpa.plan(arms, 10 * arms.shape[1] * arms.shape[2], criterion).efficiency for arms in sets)
        print(f"Worst efficiency of a {criterion} plan at n = 10·d1·d2: {worst:.3f}")
