"""Reports and conflicts name the entries of the user's own nests."""

import pickle

import pytest

from adapters.frameworks import adapters, adapters_in_both_precisions, over


def solved(fw, most):
    return fw.minimize(
        lambda x: (x["w"] ** 2).sum(),
        {"spare": fw.array(1.0), "w": fw.array([[3.0, 3.0]])},
        inequalities={"load": lambda x: fw.array([-5.0, 2.0]) - x["w"][0]},
        bounds=(None, {"w": most}),
    )


@adapters_in_both_precisions
def test_a_report_spells_out_the_nests(fw):
    result = solved(fw, 9.0)
    for report in (result.report(), pickle.loads(pickle.dumps(result)).report()):
        [active] = report.active
        assert active.name == "inequalities['load'][1]"
        assert active.price == pytest.approx(-4, rel=1e-3)
    assert "nothing determines x['spare']:" in result.report()


@adapters
def test_so_does_a_conflict(fw):
    assert solved(fw, 1.0).message.endswith(
        "inequalities['load'][1] (off by 1); with the bounds x['w'][0, 1] <= 1."
    )


@over(["torch"])
def test_a_batch_says_that_it_has_none(fw):
    batch = fw.adapter.minimize_batch(lambda x: x @ x, fw.array([[1.0], [2.0]]))
    with pytest.raises(ValueError, match="no report"):
        batch.report()
