"""What an empty space is told to do next."""

import pytest

import helpers
from helpers import config, run_stages, summary

RANGES = {name: ends | {"default": helpers.TRUTH[name]} for name, ends in helpers.RANGES.items()}


def study_of(**field):
    return config(**field) | {"parameters": RANGES, "matching": {"samples": 5000}}


@pytest.mark.slow
def test_advice_points_to_learn_and_shows_the_growth_that_a_rerun_gives(study):
    def with_factor(factor):
        run_stages(study_of(error={"observation": {"sigma": 0.1}, "factor": factor}, basis={"vectors": 8}))
        return summary()

    first = with_factor(1)
    advice, words = first["advice"], first["reason"] + " ".join(first["warnings"])
    assert first["status"] == "empty" and "give tas `error: {discrepancy: learn}`" in first["reason"]
    assert "factor:" not in words and f"{advice['error_factor']:g} times" not in words
    shares = [row["nroy_fraction"] for row in advice["growth"]]
    assert (
        len(shares) > 2
        and shares == sorted(shares)
        and advice["growth"][0]["factor"] > advice["error_factor"]
    )
    row = advice["growth"][-1]
    again = with_factor(row["factor"])
    assert again["nroy_fraction"] == pytest.approx(row["nroy_fraction"], rel=0.02)
    assert again["default"]["nroy"] == row["default_kept"]


@pytest.mark.slow
def test_a_scalar_is_told_to_state_its_discrepancy(study):
    (helpers.observations() + 9).to_netcdf("obs.nc")
    run_stages(study_of(average=["lat", "lon"], error={"observation": {"sigma": 0.1}}))
    reason = summary()["reason"]
    assert "observed (+" in reason and "discrepancy: {sigma" in reason and "learn" not in reason


@pytest.mark.slow
def test_an_rmse_limit_that_nothing_meets_is_blamed(study):
    run_stages(study_of(rmse_at_most=0.1, error={"observation": {"sigma": 5}}))
    found = summary()
    assert found["status"] == "empty" and "tas (rmse_at_most): the limit is 0.1" in found["reason"]
    assert found["advice"]["error_factor"] is None and found["best"]["fields"]["tas"]["rmse"] < 0.6
