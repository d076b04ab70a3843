"""The three dashboards. To write their JSON again: .venv/bin/python -m deploy.grafana.build

Queries need no recording rule. What each worker counts for itself is summed. What the planner exports for
all shards takes the max, because for a moment after the planner moves there may be two copies.
"""

from pathlib import Path
from typing import Any

from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as models

from deploy.grafana.panels import SOURCE, bars, chart, figure, ranking, word

FOLDER = Path(__file__).parent / "dashboards"
MONEY, COUNT, SHARE, PER_SECOND, SECONDS = "short", "locale", "percentunit", "cps", "s"
JOB = 'job="$job"'
# A campaign is selected by its percent-encoded id, so that no quote or backslash can end the string.
CAMPAIGN = JOB + ', encoded="${campaign:percentencode}"'
SLOPE = "clamp_min(deriv({}[$__rate_interval]), 0)"


def series(name: str, *matchers: str) -> str:
    scope = CAMPAIGN if name.startswith("campaign_") else JOB
    return f"dualpace_{name}{{{', '.join((scope, *matchers))}}}"


def of_every_campaign(name: str, *matchers: str) -> str:
    return f"max by (campaign) (dualpace_campaign_{name}{{{', '.join((JOB, *matchers))}}})"


def aggregate(operator: str, expression: str, by: str = "") -> str:
    return f"{operator} by ({by}) ({expression})" if by else f"{operator}({expression})"


def latest(name: str, *matchers: str, by: str = "") -> str:
    return aggregate("max", series(name, *matchers), by)


def money(name: str) -> str:
    return f"{latest(f'{name}_micros')} / 1e6"


def growth(name: str, *matchers: str, by: str = "") -> str:
    """The rate of one of the planner's totals. `rate` would be wrong for a series that has just begun."""
    return aggregate("max", SLOPE.format(series(name, *matchers)), by)


def rate(name: str, by: str = "") -> str:
    return aggregate("sum", f"rate({series(name)}[$__rate_interval])", by)


def quantile(share: float, name: str) -> str:
    return f"histogram_quantile({share}, {rate(f'{name}_bucket', by='le')})"


def quantiles(name: str) -> dict[str, str]:
    return {"median": quantile(0.5, name), "99th percentile": quantile(0.99, name)}


def against_plan(scope: str, *more: str) -> dict[str, str]:
    names = {"spend": "spend", "plan": "planned_spend"} | {name: name for name in more}
    return {legend: money(f"{scope}_{name}") for legend, name in names.items()}


def pacing_panels() -> list[Any]:
    def in_state(state: str) -> str:
        return latest("campaigns", f'state="{state}"')

    answers, allocated = "ledger_impressions_total", 'reason="allocated"'
    paced = of_every_campaign("state", 'state=~"on_pace|ahead|behind"')
    in_flight = of_every_campaign("state", 'state!~"scheduled|ended|house"')
    pace = f"{of_every_campaign('pacing_ratio')} and {paced}"
    used = f"{of_every_campaign('spend_micros')} / ({of_every_campaign('budget_micros')} > 0)"
    missed = f"{of_every_campaign('shortfall_impressions')} / ({of_every_campaign('goal_impressions')} > 0)"
    not_ended = of_every_campaign("state", 'state!="ended"')
    return [
        figure("Revenue", MONEY, "The value of all allocations, in currency units.", money("ledger_value")),
        figure("Spend", MONEY, "Billable spend, as `dualpace status` shows it.", money("ledger_spend")),
        figure(
            "Fill",
            SHARE,
            "The share of all impressions so far that went to a paying campaign.",
            f"{latest(answers, allocated)} / sum({latest(answers, by='reason')})",
        ),
        figure("Ahead", COUNT, "Campaigns more than 10% above their plan.", in_state("ahead")),
        figure("Behind", COUNT, "Campaigns more than 10% below their plan.", in_state("behind")),
        figure(
            "Out of budget",
            COUNT,
            "Campaigns in flight with too little left for an average win.",
            in_state("out_of_budget"),
        ),
        chart(
            "Spend against plan",
            MONEY,
            "All campaigns together, ended ones included. One with no plan counts as on plan.",
            against_plan("ledger", "held"),
        ),
        chart(
            "Revenue and spend a minute",
            MONEY,
            "What allocations earn, and what they take from budgets.",
            {
                "revenue": f"{growth('ledger_value_micros')} * 60 / 1e6",
                "spend": f"{growth('ledger_spend_micros')} * 60 / 1e6",
            },
        ),
        chart(
            "Fill over time",
            SHARE,
            "The share of recent impressions that went to a paying campaign.",
            {"fill": f"{growth(answers, allocated)} / sum({growth(answers, by='reason')})"},
            width=8,
        ),
        chart(
            "Answers by reason",
            PER_SECOND,
            "An impression that nobody won takes the reason of the bid that got furthest.",
            {"{{reason}}": growth(answers, by="reason")},
            width=8,
            stacked=True,
        ),
        chart(
            "Campaigns by state",
            COUNT,
            "Campaigns whose flights have not ended.",
            {"{{state}}": latest("campaigns", 'state!="ended"', by="state")},
            width=8,
            stacked=True,
        ),
        ranking(
            "Slowest",
            SHARE,
            "Evenly paced campaigns with the least spend for their plan.",
            "Pace",
            f"bottomk(10, {pace})",
            rising=True,
        ),
        ranking(
            "Fastest",
            SHARE,
            "Evenly paced campaigns with the most spend for their plan.",
            "Pace",
            f"topk(10, {pace})",
        ),
        ranking(
            "Nearest their budgets",
            SHARE,
            "Campaigns in flight, by the share of the budget spent.",
            "Spent",
            f"topk(10, {used} and {in_flight})",
        ),
        ranking(
            "Largest shortfalls",
            MONEY,
            "Campaigns in flight, by the budget that is forecast to go unspent.",
            "Shortfall",
            f"topk(10, {of_every_campaign('shortfall_micros')} / 1e6 and {in_flight})",
        ),
        ranking(
            "Goals furthest short",
            SHARE,
            "Goals that have not ended, by the share that is forecast to be missed.",
            "Missed",
            f"topk(10, {missed} and {not_ended})",
        ),
        chart(
            "Goals at risk",
            COUNT,
            "Goals that are forecast to be missed by more than 1%. `dualpace status` names their rivals.",
            {"at risk": latest("goals_at_risk")},
            width=9,
        ),
        chart(
            "Late money",
            MONEY,
            "All that was spent and cannot be billed: late wins, costs above a hold and unpaid clicks.",
            {"late": money("ledger_late")},
            width=9,
        ),
    ]


def family_bids(*matchers: str, of: str = "{}") -> str:
    """By fate, the bids of the campaign and of those below it. Each series is put in `of`."""

    def as_parent(campaigns: str) -> str:
        return f'label_join({campaigns}, "parent", "", "campaign")'

    family = own = series("campaign_state")
    for _ in range(2):
        family = f"({own} or (dualpace_campaign_parent{{{JOB}}} and on (parent) {as_parent(family)}))"
    bids = of.format(f"dualpace_campaign_bids_total{{{', '.join((JOB, *matchers))}}}")
    return f"sum by (fate) (max by (campaign, fate) ({bids} and on (campaign) {family}))"


def campaign_panels() -> list[Any]:
    def reaching(*fates: str) -> str:
        matchers = [f'fate!~"{"|".join(fates)}"'] if fates else []
        return f"sum({family_bids(*matchers)})"

    # The fates of bids that have fallen by each hurdle.
    schedule = "flight", "paused", "daypart"
    limits = *schedule, "budget", "daily_cap", "monthly_cap", "goal"
    user = *limits, "frequency_cap", "exclusion", "cap_memory"
    goal = latest("campaign_goal_impressions")
    return [
        word("State", "As `dualpace status` shows it.", latest("campaign_state", by="state"), "state"),
        figure("Budget", MONEY, "For the whole flight, in currency units.", money("campaign_budget")),
        figure(
            "Spend",
            MONEY,
            "Billable spend so far, with that of the campaigns below it.",
            money("campaign_spend"),
        ),
        figure(
            "Pace",
            SHARE,
            "Money used, or for a goal impressions delivered, over the plan.",
            latest("campaign_pacing_ratio"),
        ),
        figure("Revenue", MONEY, "The value of its allocations.", money("campaign_value")),
        figure("Wins", COUNT, "Impressions allocated to it.", latest("campaign_wins_total")),
        chart(
            "Spend against plan",
            MONEY,
            "Spend should follow the plan up to the budget.",
            against_plan("campaign", "budget"),
        ),
        chart(
            "Price",
            "none",
            "From the last plan. A bid can win only if its value is above its cost times the price.",
            {"price": latest("campaign_price")},
        ),
        bars(
            "Funnel",
            COUNT,
            "How many of all its bids passed each hurdle. The largest drop is what holds it back.",
            {
                "Bids": reaching(),
                "In flight, active and in a daypart": reaching(*schedule),
                "Within budgets, caps and goals": reaching(*limits),
                "Within frequency caps and exclusions": reaching(*user),
                "In time": reaching(*user, "too_late"),
                "Worth the price": reaching(*user, "too_late", "price"),
                "Above the floor": reaching(*user, "too_late", "price", "floor"),
                "Won": "sum({})".format(family_bids('fate="allocated"')),
            },
        ),
        chart(
            "Bids by fate",
            PER_SECOND,
            "The hurdle at which each recent bid fell. `rival` means that another campaign scored higher.",
            {"{{fate}}": family_bids(of=SLOPE)},
            stacked=True,
        ),
        chart(
            "Forecast",
            MONEY,
            "The spend planned by this time tomorrow, and that expected by the end of the flight. "
            "A forecast below the budget is a coming shortfall.",
            {
                "in 24 hours": f"{money('campaign_spend')} + {money('campaign_next_day')}",
                "forecast": f"{money('campaign_budget')} - {money('campaign_shortfall')}",
                "budget": money("campaign_budget"),
            },
        ),
        chart(
            "Holds",
            MONEY,
            "For billing on outcome or click: money held now, and all that was spent and cannot be billed.",
            {"held": money("campaign_held"), "late": money("campaign_late")},
        ),
        chart(
            "Goal",
            COUNT,
            "For a campaign with a goal, in impressions. A forecast below the goal is a coming shortfall.",
            {
                "delivered": latest("campaign_delivered_impressions"),
                "plan": latest("campaign_planned_impressions"),
                "forecast": f"{goal} - {latest('campaign_shortfall_impressions')}",
                "goal": goal,
            },
        ),
        chart(
            "This month",
            MONEY,
            "For a campaign with a monthly cap: what it has used in its local month.",
            {"used": money("campaign_month"), "cap": money("campaign_monthly_cap")},
        ),
    ]


def pipeline_panels() -> list[Any]:
    lag = latest("lag_records", by="topic, partition")
    owned = f"(count({latest('shard_owned', by='shard')}) or vector(0))"
    shards = f"({latest('shards')} or max(last_over_time({series('shards')}[1d])))"
    return [
        figure("Impressions", PER_SECOND, "Answered by all workers.", rate("impressions_total")),
        figure(
            "Latency",
            SECONDS,
            "99th percentile, from an impression's Kafka timestamp to its answer.",
            quantile(0.99, "answer_latency_seconds"),
        ),
        figure("Lag", COUNT, "Records that no worker has read yet.", f"sum({lag})", alarm_at=1000),
        figure("Workers", COUNT, "Workers that answered the last scrape.", f"sum(up{{{JOB}}})"),
        figure(
            "Shards with no owner",
            COUNT,
            "Above 0 for a few seconds in a rebalance.",
            f"{shards} - {owned}",
            alarm_at=1,
        ),
        figure(
            "Age of prices", SECONDS, "Wall time since the last plan.", f"min({series('prices_age_seconds')})"
        ),
        chart(
            "Impressions by worker",
            PER_SECOND,
            "Work done, so answers that are repeated after a fault count again.",
            {"{{instance}}": rate("impressions_total", by="instance")},
            width=8,
            stacked=True,
        ),
        chart(
            "Latency over time",
            SECONDS,
            "From an impression's Kafka timestamp until its answer is sent.",
            quantiles("answer_latency_seconds"),
            width=8,
        ),
        chart(
            "Lag by topic",
            COUNT,
            "Records not yet read. One record of the log is a whole batch.",
            {"{{topic}}": aggregate("sum", lag, "topic")},
            width=8,
        ),
        chart(
            "Rejects",
            PER_SECOND,
            "Inputs that were not accepted, and bids that were skipped for naming no stored campaign.",
            {"{{reason}}": rate("rejects_total", by="reason"), "unknown bids": growth("unknown_bids_total")},
            width=8,
        ),
        chart(
            "Shards by worker",
            COUNT,
            "The stack should be as high as the number of shards.",
            {"{{instance}}": aggregate("count", series("shard_owned"), "instance")},
            width=8,
            stacked=True,
        ),
        chart(
            "Waits for money",
            PER_SECOND,
            "Impressions that waited while their shard asked the others for money.",
            {"waits": rate("waits_total")},
            width=8,
        ),
        chart(
            "Checkpoint time",
            SECONDS,
            "From taking a checkpoint until Kafka has stored it.",
            quantiles("checkpoint_seconds"),
            width=8,
        ),
        chart(
            "Checkpoint volume",
            "Bps",
            "What each worker writes in checkpoints.",
            {"{{instance}}": rate("checkpoint_bytes_total", by="instance")},
            width=8,
            stacked=True,
        ),
        chart(
            "Unacknowledged writes",
            "bytes",
            "Sent to Kafka and not yet confirmed. It climbs when Kafka is slow or away.",
            {"{{instance}}": latest("unacknowledged_bytes", by="instance")},
            width=8,
        ),
        chart(
            "Solve time",
            SECONDS,
            "How long the last plan took to make. Answers never wait for it.",
            {"last solve": latest("last_solve_seconds")},
            width=8,
        ),
        chart(
            "Gap",
            SHARE,
            "How far the last plan's value may be below the optimum of its LP.",
            {"gap": latest("solve_gap_ratio")},
            width=8,
        ),
        chart(
            "Age of prices over time",
            SECONDS,
            "Time since the last plan. The stream's clock stops when traffic does.",
            {
                "wall clock": f"min({series('prices_age_seconds')})",
                "stream's clock": f"min({series('prices_stream_age_seconds')})",
            },
            width=8,
        ),
        chart(
            "Stream time against wall time",
            SECONDS,
            "Near 0 for live traffic, below it in a backlog or a silence, and above it if clocks run fast.",
            {"skew": latest("stream_time_skew_seconds")},
            width=8,
        ),
        chart(
            "Wrong times",
            PER_SECOND,
            "Impressions far ahead of the stream's clock or behind it, and those too late to win.",
            {
                "{{side}}": growth("off_time_impressions_total", by="side"),
                "too late": growth("ledger_impressions_total", 'reason="too_late"'),
            },
            width=8,
        ),
        chart(
            "Catching up",
            COUNT,
            "Workers with a backlog, by whether they are admitting it or what they wait for.",
            {"{{state}}": aggregate("sum", series("catching_up"), "state")},
            width=8,
            stacked=True,
        ),
        chart(
            "Capped wins remembered",
            SHARE,
            "Of each shard's limit. At 100% it refuses the bids that a cap or an exclusion applies to.",
            {"shard {{shard}}": latest("capped_wins_ratio", by="shard")},
            width=24,
        ),
    ]


def choice(name: str, metric: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .label(name.title())
        .datasource(SOURCE)
        .query(f"label_values({metric}, {name})")
        .refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(models.VariableSort.ALPHABETICAL_ASC)
    )


def board(title: str, description: str, panels: list[Any], *variables: dashboard.QueryVariable) -> str:
    source = dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus")
    others = dashboard.DashboardLink("dualpace").type(models.DashboardLinkType.DASHBOARDS).tags(["dualpace"])
    builder = (
        dashboard.Dashboard(title)
        .uid(f"dualpace-{title.lower()}")
        .description(description)
        .tags(["dualpace"])
        .time("now-30m", "now")
        .refresh("10s")
        .tooltip(models.DashboardCursorSync.CROSSHAIR)
        .link(others.keep_time(True).include_vars(True))
        .variables([source, choice("job", "dualpace_shards"), *variables])
    )
    for number, panel in enumerate(panels, 1):
        builder.with_panel(panel.id(number))
    return JSONEncoder(sort_keys=True, indent=2).encode(builder.build()) + "\n"


def dashboards() -> dict[str, str]:
    """The JSON of each dashboard, by file name."""
    campaign = choice("campaign", f"dualpace_campaign_spend_micros{{{JOB}}}")
    return {
        "pacing.json": board("Pacing", "Money and pace over all campaigns.", pacing_panels()),
        "campaign.json": board(
            "Campaign", "One campaign, and what holds it back.", campaign_panels(), campaign
        ),
        "pipeline.json": board("Pipeline", "Workers, shards and the solver.", pipeline_panels()),
    }


if __name__ == "__main__":
    for name, text in dashboards().items():
        (FOLDER / name).write_text(text, encoding="utf-8")
