"""`dualpace explain`."""

import json

import click

from pipeline.cli.campaigns import no_such_campaign
from pipeline.cli.kafka_options import Cluster, kafka_options


@click.command()
@click.argument("campaign")
@click.option("--json", "as_json", is_flag=True, help="The figures as one JSON object.")
@kafka_options
def explain(cluster: Cluster, campaign: str, as_json: bool) -> None:
    """Say why CAMPAIGN is or is not spending, and what to change.

    \b
    Example:
      dualpace explain shoes
    """
    from pipeline.cli.advice import advice_for
    from pipeline.cli.explanation import explanation_of
    from pipeline.prefix.overview import read_overview
    from pipeline.prefix.topics import ensure_topics

    overview = read_overview(
        cluster, ensure_topics(cluster), lambda table, _: table.with_children(table.rows_of([campaign]))
    )
    statuses = {status.campaign.id: status for status in overview.statuses()}
    if campaign not in statuses:
        raise no_such_campaign(campaign, overview.campaigns)
    status = statuses[campaign]
    if as_json:
        limits = [limit._asdict() | {"kind": limit.kind.name.lower()} for limit in status.limits]
        advice = advice_for(status, answered=overview.answered)
        click.echo(json.dumps({**status.as_json(), "limits": limits, "advice": advice}))
    else:
        click.echo(explanation_of(status, answered=overview.answered))
