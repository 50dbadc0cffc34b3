"""GL-LowPopArt against NumPy and cvxpy in float64, and the cost of Thompson sampling on clicks."""

import cvxpy as cp
import jax
import numpy as np
from design_peer import design_program, solver_seconds
from harness import race, report, seconds
from scipy.special import expit

import lpa_jax as lpa

N, PENALTY = 100_000, 120.0


def dilation(scaled, weights, index, residuals):
    flat = scaled.mT.reshape(len(scaled), 25)
    inverse = np.linalg.inv(flat.T * weights @ flat)
    blocks = inverse.reshape(5, 5, 5, 5)
    hardness = max(np.linalg.eigvalsh(np.trace(blocks, axis1=i, axis2=i + 2))[-1] for i in (0, 1))
    nu, dilated = np.sqrt(2 * np.log(40 / 0.05) / (5 * hardness * N)), np.zeros((N, 10, 10))
    dilated[:, :5, 5:] = nu * residuals[:, None, None] * (flat @ inverse).reshape(-1, 5, 5).mT[index]
    values, vectors = np.linalg.eigh(dilated, UPLO="U")
    psi = np.sign(values) * np.log1p(np.abs(values) + values**2 / 2)
    return np.sum(vectors[:, :5] * psi[:, None] @ vectors[:, 5:].mT, axis=0) / (N * nu)


def against_cvxpy(seed):
    """Seconds for the pilot, its design and the estimate, with N samples in each stage.

    SCS is on its own clock.
    """
    a, b, c, d = jax.random.split(jax.random.key(seed), 4)
    arms, theta = lpa.arms.frobenius_sphere(a, 100, 5, 5), 2 * lpa.arms.random_theta(b, 5, 5)
    first = lpa.sample(c, arms, lpa.optimal_design(arms, "E").weights, theta, N, family="bernoulli")

    def plan():
        pilot = lpa.nuclear_least_squares(first, PENALTY, tol=1e-6).matrix
        return pilot, lpa.optimal_design(lpa.arms.linearised(arms, pilot, "bernoulli")).weights

    pilot, weights = plan()
    second = lpa.sample(d, arms, weights, theta, N, family="bernoulli")
    ours = race(plan, lambda: lpa.gl_lowpopart(second, pilot).matrix, repeats=10)

    (counts, sums), unknown = map(np.asarray, first.tally()), cp.Variable((5, 5))
    eta = np.reshape(arms, (100, 25)) @ cp.vec(unknown, order="C")
    likelihood = cp.Problem(
        cp.Minimize((counts @ cp.logistic(eta) - sums @ eta + PENALTY * cp.normNuc(unknown)) / 1000)
    )
    likelihood.solve("SCS", eps=1e-4)
    np.testing.assert_allclose(unknown.value, pilot, atol=0.01)
    rates, index, results = expit(np.einsum("kij,ij->k", arms, pilot)), np.asarray(second.index), []
    root = np.sqrt(rates * (1 - rates))
    scaled, residuals = (
        np.asarray(arms) * root[:, None, None],
        (np.asarray(second.response) - rates[index]) / root[index],
    )
    design = design_program(scaled)[0]
    design.solve("SCS", eps=1e-4)
    catoni = seconds(lambda: results.append(dilation(scaled, np.asarray(weights), index, residuals)))
    np.testing.assert_allclose(pilot + results[0], lpa.gl_lowpopart(second, pilot).unthresholded, atol=1e-9)
    return sum(ours), solver_seconds(likelihood) + solver_seconds(design) + catoni


def play(factory, family):
    def trial(key):
        a, b, c = jax.random.split(key, 3)
        bandit = lpa.Bandit(
            lpa.arms.random_bilinear(a, 24, 24, 6, 6), lpa.arms.random_theta(b, 6, 6), family=family
        )
        return lpa.simulate(c, factory(family=family), bandit, 100_000).regret

    run = jax.jit(jax.vmap(trial))
    return lambda: run(jax.random.split(jax.random.key(0), 16))


with jax.enable_x64():
    ours, theirs = np.transpose([against_cvxpy(seed) for seed in range(5)])
detail = f"{np.median(ours) * 1e3:.1f} ms against {np.median(theirs):.2f} s"
report("GL-LowPopArt with its pilot and design", np.median(theirs / ours), "×", at_least=100, detail=detail)
for factory in (lpa.policies.linear_thompson, lpa.policies.lowrank_thompson):
    clicks, plain = race(play(factory, "bernoulli"), play(factory, "gaussian"), repeats=3)
    report(f"{factory.__name__} on clicks", clicks / plain, "× the Gaussian round", at_most=2)
