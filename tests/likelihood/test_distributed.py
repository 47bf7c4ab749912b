"""Two ranks give one rank's log density and gradient, on every solver."""

import json
import sys

import pytest

from tests.cli.commands import ROOT, started
from tests.likelihood.on_ranks import CASES


@pytest.mark.slow
def test_ranks_sum_to_the_whole_and_share_a_failure():
    with started(["2"], ROOT, [sys.executable, "-m", "tests.likelihood.on_ranks"]) as process:
        output = process.communicate(timeout=400)[0]
    assert process.returncode == 0, output
    found = json.loads(output.splitlines()[-1])
    assert found.pop("failure") == "only on rank 1"
    assert "lock" in found.pop("unpicklable")
    assert list(found) == list(CASES)
    for name, errors in found.items():
        assert errors["value"] < 1e-12 and errors["gradient"] < 1e-10, (name, errors)
        assert 0.3 < errors["share"] < 0.7, (name, errors)
