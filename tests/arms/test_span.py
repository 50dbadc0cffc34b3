"""Which entries of the arms add a dimension to their span."""

import numpy as np
import scipy.linalg
from calls import AROUND, EPS, each
from numpy.testing import assert_allclose

from lpa_jax.arms.sets import DenseArms
from lpa_jax.arms.span import basis_of_span

SIGNS = scipy.linalg.hadamard(4)


def bases(cases):
    return each(lambda flat: basis_of_span(DenseArms(flat.reshape(4, 2, 2))), np.array(cases))


def test_an_entry_far_below_what_its_row_and_column_suggest_is_rounding_error():
    natural = 3e-2 * 5e-3 / 1.5
    found = bases([SIGNS * [1.5, 3e-2, 5e-3, factor * 8 * EPS * natural] for factor in AROUND])
    assert_allclose(np.sum(found**2, axis=(1, 2)), [3, 4])


def test_an_entry_that_another_explains_up_to_rounding_adds_no_dimension_in_arms_of_any_length():
    nearly_the_first = [SIGNS[:, 0] + errors * 2 * EPS * SIGNS[:, 3] for errors in (4, 16)]
    lengths = 2.0 ** np.array([[-60], [0], [30], [70]])
    found = bases([1.5 * lengths * np.c_[SIGNS[:, :3], last] for last in nearly_the_first])
    assert_allclose(np.sum(found**2, axis=(1, 2)), [3, 4])


def test_one_entry_that_is_not_finite_spoils_the_whole_basis():
    assert np.isnan(bases([np.where(np.eye(4) * [0, 0, 0, 1], np.inf, SIGNS)])).all()
