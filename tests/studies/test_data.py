"""Simulated problems made from a real table."""

import numpy as np
import oracles
import pandas
import pytest
from numpy.testing import assert_allclose

from lpa_jax.studies import (
    data,
    description,
)


def test_the_table_simulator_reproduces_the_tables_leading_part(tmp_path):
    table = np.random.default_rng(0).normal(size=(6, 9))
    pandas.DataFrame(table, list("abcdef")).to_csv(tmp_path / "t.csv")
    source = data.load(description.Problem(arms="table"), tmp_path / "t.csv", None)
    x, z, theta, noise = data.table_instance(source, [3, 4], 2)
    leading = oracles.truncated(table, 2)
    unit = np.linalg.norm(leading) / np.linalg.norm(x @ theta @ z.T)
    assert_allclose(unit * x @ theta @ z.T, leading)
    assert unit * noise == pytest.approx(np.linalg.norm(table - leading) / np.sqrt(4 * 7))
