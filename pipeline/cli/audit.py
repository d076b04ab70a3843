"""`dualpace audit`."""

import json
from typing import TYPE_CHECKING

import click

from pipeline.cli.kafka_options import kafka_options
from pipeline.cli.tables import counted, money

if TYPE_CHECKING:
    from pipeline.streaming.cluster import Cluster

_SHOWN = 50


@click.command()
@click.option("--json", "as_json", is_flag=True, help="One JSON object, with every finding.")
@kafka_options
def audit(cluster: "Cluster", as_json: bool) -> None:
    """Check the published allocations against the campaigns and the ledger.

    It reports overspend, passed caps, contradictions and differences from the ledger, and exits with
    status 1 if it finds any. Workers may be running.

    \b
    Example:
      dualpace audit
    """
    from pipeline.audit.topics import audit_topics
    from pipeline.streaming.topics import ensure_topics

    tally, findings, notes = audit_topics(cluster, ensure_topics(cluster))
    cost_micros = sum(tally.cost_micros.values())
    if as_json:
        counts = {"answers": tally.answers, "repeats": tally.repeats, "cost_micros": cost_micros}
        click.echo(
            json.dumps({**counts, "findings": [finding._asdict() for finding in findings], "notes": notes})
        )
    else:
        click.echo(
            f"{counted(tally.answers, 'answer')}, {counted(tally.repeats, 'identical repeat')}, "
            f"{money(cost_micros)} allocated."
        )
        for line in [f"{kind}: {detail}" for kind, detail in findings[:_SHOWN]] + [
            f"Note: {n}" for n in notes
        ]:
            click.echo(line)
        click.echo(f"FAILED, with {len(findings):,} finding(s)." if findings else "Every promise holds.")
    if findings:
        raise SystemExit(1)
