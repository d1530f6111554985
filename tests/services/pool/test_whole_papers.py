"""Two real studies with all the analyses of a paper, at centres that count their patients together."""

import numpy as np
import pytest

import fedlsq
from support.plans import whole_paper
from support.small_sites import pooling_sites, real_centres


def assert_same_figures(found, expected):
    """Compare the main figures of a job in the study with those of the same job on files."""
    if isinstance(expected, fedlsq.Model):
        assert (found.terms, found.nobs) == (expected.terms, expected.nobs)
        assert found.dropped_by_column == expected.dropped_by_column
        assert found.x == pytest.approx(expected.x, rel=1e-7, abs=1e-9, nan_ok=True)
        assert found.bse.to_numpy() == pytest.approx(expected.bse.to_numpy(), rel=1e-6, nan_ok=True)
        return
    assert found.rows == expected.rows
    if hasattr(expected, "auc"):
        assert found.auc == pytest.approx(expected.auc, abs=0.002)
        assert found.calibration_slope == pytest.approx(expected.calibration_slope, rel=1e-8)
    if hasattr(expected, "means"):
        assert found.frame().to_numpy() == pytest.approx(expected.frame().to_numpy(), rel=1e-7)
    if hasattr(expected, "log_rank"):
        assert found.log_rank.statistic == pytest.approx(expected.log_rank.statistic, rel=1e-7)


# The indomethacin plan has two jobs that need the operators' consent. The heart plan has one: its weighted
# curves gather rows into other intervals than its Cox model on the same grid does.
@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize(("study", "refused"), [("indomethacin", 2), ("heart", 1)])
def test_a_paper_is_answered_and_once_its_plan_is_accepted_nothing_is_refused(tmp_path, data, study, refused):
    frames, plan = real_centres(data, study), whole_paper(data, study, tmp_path)
    sites = pooling_sites(tmp_path, frames)
    assert [job.state for job in sites.run_plan(plan).jobs if job.state != "done"] == ["refused"] * refused
    assert all([request.about for request in sites.requests(name).all()] == ["plan"] for name in frames)
    sites.accept_all()
    result, on_files = sites.run_plan(plan), fedlsq.run(plan, frames, out=tmp_path / "on files")
    assert {job.state for job in (*result.jobs, *on_files.jobs)} == {"done"}
    for job, expected in zip(result.jobs, on_files.jobs, strict=True):
        has_moved_rows = any("another time of the grid" in warning for warning in job.warnings)
        if has_moved_rows and isinstance(job.result, fedlsq.Model):
            assert np.abs((job.result.x - expected.result.x) / expected.result.bse).max() < 0.1
        else:
            assert_same_figures(job.result, expected.result)
    report = result.report.read_text(encoding="utf-8")
    for part in ("Number at risk", "Predicted risk", "risk difference", "the treated have", "SMD", "I²"):
        assert part in report, part
