import pytest
from click.testing import CliRunner

from pipeline.cli.main import dualpace
from pipeline.engine.campaign import FrequencyCap
from pipeline.formats.campaigns import read_campaigns
from pipeline.formats.files import ImpressionFile
from pipeline.formats.json.writing import encode_json
from pipeline.offline.generator import Generator, Shape
from tests.offline.streams import as_json


def generate(folder, *flags):
    return CliRunner().invoke(
        dualpace, ["generate", str(folder), "--impressions=300", *flags], catch_exceptions=False
    )


@pytest.mark.parametrize(("suffix", "flags"), [("jsonl", []), ("parquet", ["--parquet"])])
def test_the_files_hold_what_the_generator_makes(tmp_path, suffix, flags):
    shaping = "--campaigns=4 --flight=90m --staggered --frequency-cap=2/1h --start=2026-03-02T02:00+01:00"
    assert generate(tmp_path, *shaping.split(), *flags).exit_code == 0
    changes = {"flight_ms": 5_400_000, "start_ms": 1772413200000, "frequency_cap": FrequencyCap(2, 3_600_000)}
    generator = Generator(Shape(campaigns=4, bids=4, impressions=300, users=60, staggered=True, **changes))
    assert read_campaigns(tmp_path / "campaigns.csv") == generator.campaigns()
    for name, period in (("impressions", 0), ("history", -1)):
        with ImpressionFile(tmp_path / f"{name}.{suffix}") as file:
            records = [record for batch, _ in file.batches() for record in encode_json(batch)]
        assert records == encode_json(next(generator.batches(period)))


def test_an_order_book_is_written_and_replays(tmp_path):
    flags = (
        "--impressions=4000 --campaigns=12 --flight=4d --churn --parents=2 --goal-share=0.2 --click-share=0.5"
    )
    assert generate(tmp_path, *flags.split(), "--no-history").exit_code == 0
    campaigns = read_campaigns(tmp_path / "campaigns.csv")
    assert [sum(bool(getattr(each, name)) for each in campaigns) for name in ("parent", "goal")] == [9, 3]
    assert any(each.dayparts for each in campaigns) and len({each.start_ms for each in campaigns}) > 1
    files = (tmp_path / name for name in ("campaigns.csv", "impressions.jsonl"))
    totals = as_json("replay", *files, "--outcomes", tmp_path / "outcomes.jsonl", "--rule=greedy")
    clicked = {each.id for each in campaigns if each.billing == "click"}
    spends = [each["spend_micros"] for each in totals["campaigns"] if each["id"] in clicked]
    assert len(spends) == 6 and sum(spends) > 0 and totals["outcomes"]["settled"] > 0


def test_files_are_replaced_only_by_force(tmp_path):
    (tmp_path / "campaigns.csv").write_text("mine")
    assert "give --force" in generate(tmp_path).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert generate(tmp_path, "--force", "--no-history", "--preset=paper").exit_code == 0
    assert len(read_campaigns(tmp_path / "campaigns.csv")) == 700
    assert {path.name for path in tmp_path.iterdir()} == {"campaigns.csv", "impressions.jsonl"}


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--bids=60", "from 1 to 50, not 60"),
        ("--flight=long", "such as 90s"),
        ("--flight=0s", "must be from 1"),
        ("--frequency-cap=often", "such as 2/24h"),
        ("--start=soon", "is not a time"),
    ],
)
def test_a_bad_option_names_its_fault_and_writes_nothing(tmp_path, flag, cause):
    result = generate(tmp_path / "new", flag)
    assert result.exit_code != 0
    assert cause in result.stderr
    assert list(tmp_path.iterdir()) == []
