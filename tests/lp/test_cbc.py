"""Hosts where PuLP's own CBC cannot run."""

import pytest

from pipeline.lp import cbc, solve
from pipeline.planning.sliced_lp import GAP
from tests.lp.test_lp import KNAPSACK, assert_certified, random_problem

REAL_CBC = cbc.CBC_PATH


@pytest.fixture
def path_folder(tmp_path, monkeypatch):
    """The only folder on PATH. PuLP's copy is a file that this processor cannot run."""
    foreign, folder = tmp_path / "foreign", tmp_path / "bin"
    foreign.write_bytes(b"\xcf\xfa\xed\xfe" + bytes(100))
    foreign.chmod(0o755)
    folder.mkdir()
    monkeypatch.setattr(cbc, "CBC_PATH", str(foreign))
    monkeypatch.setenv("PATH", str(folder))
    cbc._warn_once.cache_clear()
    return folder


def test_a_cbc_on_the_path_takes_over(path_folder, caplog):
    (path_folder / "cbc").symlink_to(REAL_CBC)
    assert cbc.working_cbc() == str(path_folder / "cbc")
    assert solve(KNAPSACK, gap=GAP).gap < 1e-8
    assert caplog.messages == []


def test_with_no_cbc_plans_reach_their_gap_and_the_log_says_once_what_to_install(path_folder, caplog):
    cbc.warn_if_cbc_cannot_run()
    for problem in map(random_problem, range(6)):
        assert_certified(problem, solve(problem, gap=GAP), gap=GAP)
    (message,) = caplog.messages
    assert "Exec format error" in message and "smooth solve alone" in message and "brew install" in message


def test_a_folder_that_cannot_be_written_is_not_blamed_on_cbc(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    with pytest.raises(cbc.CbcFailed, match="Set TMPDIR"):
        cbc.working_cbc()
