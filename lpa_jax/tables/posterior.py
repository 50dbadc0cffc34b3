"""`posterior`: check the input, and run the chains that suit it."""

from jax import Array
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax._jax import typed_key
from lpa_jax.estimators.samples import Samples, check_samples
from lpa_jax.estimators.trials import with_trials
from lpa_jax.tables import chains
from lpa_jax.tables.belief import Posterior
from lpa_jax.tables.cells import cells_of
from lpa_jax.tables.events import events_of
from lpa_jax.tables.features import in_unit_range


def posterior(
    key: Array,
    samples: Samples,
    row_features: ArrayLike | None = None,
    column_features: ArrayLike | None = None,
    *,
    family: str | None = None,
    trials: ArrayLike | None = None,
) -> Posterior:
    """A Bayesian low-rank model of a partly filled table. It has nothing to tune.

    A cell's mean is `a_i + b_j + <u_i, v_j>`, of rank at most 10, plus an effect of its own for what that
    leaves out. A row's `(a_i, u_i)` is Gaussian around a function of its features, and likewise a column's,
    so features inform the cells without confining them. With features, a table of up to 131,072 cells and
    2,048 lines a side gets a Gaussian process on top. Four Gibbs chains learn every variance, and run until
    they agree. A sweep's cost depends on the table's size, and not on the measurements.

    Where repeats show that the noise differs between rows, columns or cells, each cell is weighted by its
    own. A row or a column on a very different scale from the rest is standardised by itself.

    For clicks and counts the model is that of the log-odds or the log rate, and it shrinks to the pooled rate
    where the cells show no more than chance. Repeated measurements of a cell show how overdispersed they
    are. Without repeats, the intervals allow that what sets a single cell apart may be overdispersion,
    if the table has more than two measurements for each measured row and column.

    Args:
        key: Random key.
        samples: Measurements on `lpa.arms.entries(d1, d2)`. Rows and columns may have none.
        row_features: Shape (d1, q), in any units, however many and however collinear. Give a factor as
            neighbouring columns of 0 and 1, one for each level.
        column_features: Shape (d2, q), likewise.
        family: In place of that of `samples`, which takes only single outcomes as clicks or counts.
        trials: With `family`, how many trials or how much exposure each response is the mean of, shape (n,).

    Examples:
        >>> arms, seen = lpa.arms.entries(4, 5), np.arange(18)  # all but the last two cells
        >>> table = np.add.outer([0, 10, 20, 30], [0, 1, 2, 3, 9])
        >>> belief = lpa.posterior(key, lpa.Samples(arms, seen, table.ravel()[seen]))
        >>> int(belief.matrix[:, 3].argmax()), belief.matrix.shape
        (3, (4, 5))
    """
    check_samples(samples)
    samples, trials = with_trials(samples, family, trials)
    return posterior_of_trials(key, samples, trials, (row_features, column_features))


def posterior_of_trials(
    key: Array, samples: Samples, trials: ArrayLike | None, features: tuple[ArrayLike | None, ...]
) -> Posterior:
    """`posterior`, for what `with_trials` returned."""
    if not samples.arms._is_table:
        raise ValueError(
            "samples must be on lpa.arms.entries(d1, d2), the cells of a table; pass any features as "
            "row_features and column_features."
        )
    (k, d1, d2), dtype, is_gaussian = samples.arms.shape, samples.arms.dtype, not samples.family.noise_known
    elements = (10 if is_gaussian else 50) * k + 3 * chains.CHAINS * chains.KEPT * (2 + chains.WIDTH) * (
        d1 + d2
    )
    check.fits_in_memory(
        f"The posterior of a {d1:,} × {d2:,} table", elements, dtype, "drop the rarest rows or columns"
    )
    rows = in_unit_range("row_features", features[0], d1, dtype)
    columns = in_unit_range("column_features", features[1], d2, dtype)
    if is_gaussian:
        belief = chains.of_values(typed_key(key), *cells_of(samples), (rows, columns))
    else:
        belief = chains.of_events(typed_key(key), events_of(samples, trials), (rows, columns))
    if check.has_failed(belief.matrix):
        raise ValueError(
            f"The posterior is not finite in {dtype}; check the samples for NaN, or use float64."
        )
    return belief
