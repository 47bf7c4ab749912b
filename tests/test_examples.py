"""Each script in examples/ runs as it stands, and finds what it planted."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def paper_experiment(posterior, **_):
    assert posterior.summary()["recovery"]["log_weight_correlation"] > 0.4


def building_what_if(posterior, walls, cold, **_):
    assert posterior.edges()["mean"].tolist() == pytest.approx([*walls.values()], rel=0.25)
    assert cold["change"].between(-10.5, -7).all()


def river(posterior, release, **_):
    assert posterior.edges()["travel_time"].tolist() == pytest.approx([8, 17], abs=0.7)
    assert release["change"].iloc[-1] == pytest.approx(20, rel=0.15)


def monitoring(checked, updated, **_):
    assert {"pump 2", "pump 4"} <= set(checked.alarms()["node"]) and len(updated.problem.y) == 950


def gnn(errors, **_):
    assert errors["inferred"] < errors["equal"]


def own_reaction(posterior, **_):
    assert posterior.scalars().loc["reaction.rate", "mean"] == pytest.approx(0.8, abs=0.15)


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_the_example(script):
    globals()[script.stem](**runpy.run_path(str(script)))
