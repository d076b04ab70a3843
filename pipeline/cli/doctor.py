"""`dualpace doctor`."""

import json
from collections import Counter

import click

from pipeline.cli.kafka_options import Cluster, kafka_options
from pipeline.cli.tables import counted, printable
from pipeline.doctor.findings import Finding, Level


@click.command()
@click.option("--json", "as_json", is_flag=True, help="The findings as one JSON object.")
@click.option("--strict", is_flag=True, help="Exit 1 on a warning too, or if a check could not be made.")
@kafka_options
def doctor(cluster: Cluster, as_json: bool, strict: bool) -> None:
    """Find what is wrong with a deployment, and say what to do about it.

    It checks the connection, this user's rights, the topics, the format, the workers, lag, the clock and
    the solver. It changes nothing, and exits 1 if it finds a problem.

    \b
    Example:
      dualpace doctor
    """
    from pipeline.doctor.checks import examine

    findings = []
    for check, finding in examine(cluster):
        findings.append((check, finding))
        if not as_json:
            click.echo(_as_text(check, finding))
    counts = Counter(finding.level for _, finding in findings)
    passed = counts[Level.OK] == len(findings) if strict else not counts[Level.PROBLEM]
    if as_json:
        listed = [{"check": check, **finding._asdict()} for check, finding in findings]
        click.echo(json.dumps({"ok": passed, "findings": listed}))
    else:
        summary = f"{counted(counts[Level.PROBLEM], 'problem')}, {counted(counts[Level.WARNING], 'warning')}"
        unchecked = f", {counts[Level.UNCHECKED]} unchecked" if counts[Level.UNCHECKED] else ""
        click.echo(f"\n{summary}{unchecked}.")
    if not passed:
        click.get_current_context().exit(1)


def _as_text(check: str, finding: Finding) -> str:
    label = f"{finding.level:<11}{check:<12}"
    lines = finding.message.split("\n") + ([f"To do: {finding.remedy}"] if finding.remedy else [])
    return label + f"\n{' ' * len(label)}".join(map(printable, lines))
