"""Which targets depend on a direction that the measured arms do not see.

The low rank fills in many directions that were never measured, as it does the empty cells of a table. It
cannot fill in one that keeps the rank, such as a row with no measurement.
"""

import jax.numpy as jnp
from jax import Array

from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.units import squared_sizes
from lpa_jax.arms.whitening import squared_norms
from lpa_jax.fitting.beliefs import JointTangent, Tangent, along
from lpa_jax.fitting.cut import Cut
from lpa_jax.linalg.kernels import cholesky_inverse_root
from lpa_jax.linalg.vec import diagonal
from lpa_jax.status import Status


def depends_on_the_unseen(cut: Cut, tangent: Tangent, targets: ArmSet) -> Array:
    arms = cut.data.arms
    measured, tolerance = cut.data.measured.astype(arms.dtype), 4 * jnp.finfo(arms.dtype).eps ** 0.5
    if arms._is_table:
        cells = arms.combine(measured)
        in_an_empty_line = 1 - jnp.outer(cells.max(axis=1), cells.max(axis=0))
        return targets._squared().values(in_an_empty_line) > 0
    if isinstance(tangent, JointTangent):
        unseen = squared_norms(along(tangent.axes, targets), _onto_the_unseen(cut, tangent, measured))
    else:
        cells, (x, z) = measured.reshape(arms._grid), arms._sides()
        rows, columns = (_onto_null_space(gram) for gram in (x.gram(cells.max(1)), z.gram(cells.max(0))))
        eyes = jnp.eye(len(rows), dtype=arms.dtype), jnp.eye(len(columns), dtype=arms.dtype)
        unseen = squared_sizes(targets.transform(rows, eyes[1])) + squared_sizes(
            targets.transform(eyes[0], columns)
        )
    return unseen > tolerance * squared_sizes(targets)


def _onto_the_unseen(cut: Cut, tangent: JointTangent, measured: Array) -> Array:
    """The projector onto the unseen directions, along the tangent's axes.

    Arms that repeat one another and still leave directions out have a blind spot by design, in which quite
    another matrix of the same rank may hide. The rank then fills in nothing, nor does it if the fit failed.
    """
    gram = along(tangent.axes, cut.data.arms).gram(measured)
    never_measured = _onto_null_space(gram)
    redundant = len(gram) - jnp.sum(never_measured**2) < measured.sum() - 0.5
    keeping_the_rank = _onto_null_space(gram + diagonal(gram).mean() * jnp.diag(tangent.outside))
    fills_in = ~redundant & (cut.rank > 0) & (cut.status == Status.CONVERGED)
    return jnp.where(fills_in, keeping_the_rank, never_measured)


def _onto_null_space(gram: Array) -> Array:
    shift = 4 * len(gram) * jnp.finfo(gram.dtype).eps * diagonal(gram).mean()
    root = cholesky_inverse_root(gram / shift + jnp.eye(len(gram), dtype=gram.dtype))
    return root @ root.T
