"""The command on successes out of trials."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit


def test_the_command_reads_successes_out_of_trials(command):
    """The table has the shape of `rate_cases`, and so shares its programs."""
    rates = expit(-np.outer(np.linspace(1, 3, 8), [1, 1.2, 1.4, 0.5, 0.8, 1.1]))
    lines = [f"r{i},c{j},{rate * 1e8:.0f},100000000" for (i, j), rate in np.ndenumerate(rates)]
    Path("ads.csv").write_text("\n".join(["ad,slot,clicks,views", *lines]))
    line = "estimate", "ads.csv", "--columns", "ad,slot,clicks", "--family", "bernoulli"
    assert "--trials" in command(*line, fails=True)
    found = json.loads(command(*line, "--trials", "views", "--json"))
    assert_allclose(expit(found["matrix"]), rates, rtol=1e-4)
    assert found["best"][0]["high"] - found["best"][0]["low"] < 2 * 1.96 * 0.5 / 1e4
    assert (found["rank"], found["best"][0]["value"]) == (1, pytest.approx(rates.max(), rel=1e-4))
