"""OFUL on the tangent space of bilinear arms, as a plain JAX loop: the peer of LPA-ESTR's second stage."""

import jax
import jax.numpy as jnp


@jax.jit(static_argnames=("rank", "rounds"))
def plain_regret(key, x, z, means, noise, rank, rounds):
    """`x` and `z` are the features in the bases of an estimate, and `means` is the table of true means."""
    (d1, d2), x_in, z_in, z_out = (x.shape[1], z.shape[1]), x[:, :rank], z[:, :rank], z[:, rank:]
    k, means = rank * (d1 + d2 - rank), means.ravel()

    def one_round(state, draw):
        inverse, estimates, squared_widths, information = state
        radius = noise * jnp.sqrt(information + 2 * jnp.log(5)) + 1
        scores = (estimates + radius * jnp.sqrt(jnp.abs(squared_widths))).reshape(len(x), len(z))
        i = jnp.argmax(scores.max(axis=1))  # One argmax over all arms makes a round up to five times as slow.
        j = jnp.argmax(scores[i])
        arm = i * len(z) + j
        u = inverse @ jnp.r_[jnp.outer(x[i], z_in[j]).ravel(), jnp.outer(z_out[j], x_in[i]).ravel()]
        columns, rows = u[: d1 * rank].reshape(d1, rank), u[d1 * rank :].reshape(-1, rank)
        v = (jnp.c_[x @ columns, x_in] @ jnp.c_[z_in, z_out @ rows].T).ravel()
        s, residual = 1 + v[arm], means[arm] + noise * draw - estimates[arm]
        inverse, estimates = inverse - jnp.outer(u, u / s), estimates + v * (residual / s)
        return (inverse, estimates, squared_widths - v * v / s, information + jnp.log(s)), means[arm]

    squares = jnp.outer((x**2).sum(1), (z_in**2).sum(1)) + jnp.outer((x_in**2).sum(1), (z_out**2).sum(1))
    start = jnp.eye(k), jnp.zeros(len(means)), squares.ravel(), 0.0
    return jnp.sum(means.max() - jax.lax.scan(one_round, start, jax.random.normal(key, (rounds,)))[1])
