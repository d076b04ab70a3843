"""`dualpace audit`."""

import json

import click

from pipeline.cli.kafka_options import Cluster, kafka_options
from pipeline.cli.tables import counted, money

_SHOWN = 50


@click.command()
@click.option(
    "--json", "as_json", is_flag=True, help="One JSON object, with up to 1,000 findings of each kind."
)
@kafka_options
def audit(cluster: Cluster, as_json: bool) -> None:
    """Check the published allocations and settlements against the inputs, the campaigns and the ledger.

    It reports budgets, caps and goals that were passed at any level, allocations outside a flight or
    daypart or during a pause, ignored floors, exclusion keys and deadlines, inputs with no answer, wrong or
    missing settlements, contradictions and differences from the ledger. It exits with status 1 if it finds
    any. Workers may be running.

    \b
    Example:
      dualpace audit
    """
    from pipeline.audit.topics import audit_topics
    from pipeline.prefix.topics import find_topics

    totals, _, findings = audit_topics(cluster, find_topics(cluster))
    cost_micros, count = sum(totals.cost_micros.values()), findings.counts.total()
    if as_json:
        report = {
            "answers": totals.answers,
            "repeats": totals.repeats,
            "cost_micros": cost_micros,
            "settlements": totals.settlements,
            "settled_micros": totals.settled_micros.total(),
            "findings": [finding._asdict() for finding in findings.kept],
            "finding_counts": findings.counts,
            "notes": findings.notes,
        }
        click.echo(json.dumps(report))
    else:
        click.echo(
            f"{counted(totals.answers, 'answer')}, {counted(totals.repeats, 'identical repeat')}, "
            f"{money(cost_micros)} allocated."
        )
        if totals.settlements:
            billed = money(totals.settled_micros.total())
            click.echo(f"{counted(totals.settlements, 'settlement')}, {billed} billed by them.")
        for kind, detail in findings.kept[:_SHOWN]:
            click.echo(f"{kind}: {detail}")
        for note in findings.notes:
            click.echo(f"Note: {note}")
        click.echo(f"FAILED, with {count:,} finding(s)." if count else "Every promise holds.")
    if count:
        raise SystemExit(1)
