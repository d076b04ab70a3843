"""Sheets as ad operations keep them."""

import json
import shlex
from datetime import date

import click
import pytest
from click.testing import CliRunner

from pipeline.cli.campaign_options import campaign_file_options
from pipeline.cli.main import _add_environment_variables, dualpace
from tests.formats.campaigns.test_files import xlsx

OURS = "id,budget,daily_cap,start,end,status,pacing\nboots,250,7.5,2026-09-01,2026-09-20,paused,asap\n"
CELLS = ["boots", 250, 7.5, 20260901, 20260920, "Inactive", "Accelerated"]
RENAMES = (("Deal", "id"), ("Net", "budget"), ("Each Day", "daily_cap"), ("Off/On", "status"))


def as_csv(headings):
    return f"Autumn plan\n{','.join(headings)}\n{','.join(map(str, CELLS))}\n"


def as_json(headings):
    return json.dumps([dict(zip(headings, CELLS, strict=True))])


def as_xlsx(headings):
    return xlsx(Notes=[["Goal", "Priority"]], Plan=[headings, CELLS])


@pytest.mark.parametrize("save", [as_csv, as_json, as_xlsx])
@pytest.mark.parametrize(
    ("headings", "columns"),
    [
        ("Campaign ID,Total Budget (USD),Daily Budget,Start Date,End Date,Status,Delivery Method", ()),
        ("campaignId,lifetimeBudget,dailyBudget,startTime,endTime,state,pacingType", ()),
        (
            "Ad Set ID,Ad Set Lifetime Budget,Ad Set Daily Budget,Ad Set Time Start,"
            "Ad Set Time Stop,Ad Set Run Status,Pacing",
            (),
        ),
        ("Campaign,Budget,Daily Limit,Flight Start,Flight End,Campaign Status,Pacing", ()),
        ("DEAL,Net,Each  day,From,Until,Off/On,Pacing", RENAMES),
    ],
)
def test_their_headings_and_words_read_as_ours(read, caplog, save, headings, columns):
    (campaign,) = read(save(headings.split(",")), columns=columns)
    assert [campaign] == read(OURS)
    assert (campaign.budget_micros, campaign.daily_cap_micros, caplog.messages) == (
        250_000_000,
        7_500_000,
        [],
    )


@pytest.mark.parametrize(
    ("column", "theirs", "ours"),
    [
        ("status", "ENABLED", "active"),
        ("status", "Archived", "paused"),
        ("pacing", "As fast as possible", "asap"),
        ("pacing", "Front-loaded", "front"),
        ("billing", "CPC", "click"),
        ("end", "No end date", "none"),
        ("budget", "Unlimited", "none"),
        ("frequency_cap", "4 impressions per lifetime", "4/flight"),
    ],
)
def test_their_words(read, one_row, column, theirs, ours):
    assert read(one_row(**{column: theirs})) == read(one_row(**{column: ours}))


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("id,Spend Cap", "could mean budget or daily_cap"),
        ("id,Delivery", "could mean pacing or status"),
        ("Campaign ID,Line Item ID", "could be the id, and so could 'Line Item ID'"),
        ("Ad Set ID,Campaign Budget", "another level than 'Ad Set ID'"),
        ("id,Start Date,Start Time", "appears twice, as 'Start Date' and 'Start Time'"),
        ("Campaign,Budget,Budget type", "some budgets are daily"),
        ("Deal,Pacing", "--column HEADING=id"),
    ],
)
def test_a_heading_that_could_mean_two_things_is_one_fault(refusal, header, words):
    _, fault = refusal(header + "\n").splitlines()
    assert "row 1" in fault and words in fault


def test_the_option_settles_it_and_the_loser_is_listed(read, caplog):
    sheet = "id,Line Item ID,budget,Spend Cap,start,end\n1,77,5,9,2026-09-01,2026-09-20\n"
    (campaign,) = read(sheet, columns=(("Line Item ID", "id"), ("Spend Cap", "ignore")))
    assert (campaign.id, campaign.budget_micros) == ("77", 5_000_000)
    assert "ignored the columns 'Spend Cap', 'id'." in caplog.text


@pytest.mark.parametrize("heading", ["Ad Group Run Status", "Monthly Budget", "Impression Goal", "priorty"])
def test_what_the_first_release_ignored_is_still_ignored_and_is_listed(read, one_row, caplog, heading):
    assert read(one_row(Owner="x", **{heading: "3"})) == read(one_row())
    [warning] = caplog.messages
    assert f"ignored the columns 'Owner', {heading!r}. If {heading!r} is " in warning


def test_a_pause_under_an_ignored_heading_can_be_named(read, one_row):
    sheet = one_row(**{"Ad Group Run Status": "PAUSED"})
    assert read(sheet, columns=(("ad group run status", "status"),))[0].status == "paused"


def test_a_column_that_the_option_names_is_never_set_aside(refusal, one_row):
    assert "column goal" in refusal(one_row(Booked="many"), columns=(("Booked", "goal"),))
    assert "no heading 'Bokked'" in refusal(one_row(Booked="5"), columns=(("Bokked", "goal"),))


def test_a_title_or_another_sheet_in_their_words_does_not_displace_our_header(read, one_row):
    assert read("Campaign,Autumn,Total Budget,high,Start Date,soon\n" + one_row()) == read(one_row())
    plan = [["id", "budget", "start", "end"], ["shoes", 100, date(2026, 3, 2), date(2026, 12, 31)]]
    assert read(xlsx(Report=[["Campaign ID", "Start Date"]], Plan=plan)) == read(one_row())


@pytest.mark.parametrize("content", ["Deal;Net\nboots;5\n", xlsx(Plan=[["Deal", "Net"], ["boots", 5]])])
def test_unknown_headings_are_called_that(refusal, content):
    assert (
        "only unknown headings: 'Deal', 'Net'. Name each with an option such as --column Deal=id"
        in refusal(content)
    )


def test_an_id_that_a_spreadsheet_rounded_is_warned_of(read, one_row, caplog):
    assert read(one_row(id="2.38519E+16"))[0].id == "2.38519E+16"
    assert "row 2, column id: '2.38519E+16' looks like a long number" in caplog.text


def test_a_suggested_option_is_safe_to_paste(refusal, one_row):
    heading = "it's $(cap)"
    assert f"{heading}=ignore." in shlex.split(refusal(one_row(**{heading: "1"})).partition("Give ")[2])


def test_the_option_is_parsed_and_is_on_every_command_that_reads_campaigns():
    @click.command()
    @campaign_file_options
    def command(read_options):
        click.echo(read_options.columns)

    def output(*flags, **env):
        return CliRunner().invoke(command, flags, env=env).output

    _add_environment_variables(command)
    right = "(('a=b', 'daily_cap'), ('Our Notes', 'ignore'))\n"
    assert output("--column", "a=b=Daily Cap", "--column", "Our Notes=ignore") == right
    assert output(DUALPACE_COLUMN="a=b=daily_cap;Our Notes=ignore") == right
    assert "one of the columns: id, budget" in output("--column", "Net=money")
    assert "must be a heading" in output("--column", "budget")
    for name in (["campaigns", "apply"], ["replay"], ["compare"], ["prices"]):
        assert "--column THEIRS=OURS" in CliRunner().invoke(dualpace, [*name, "--help"]).output
