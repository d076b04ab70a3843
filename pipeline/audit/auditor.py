"""The auditor, which collects records from any source and then checks them all at once."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import NamedTuple

from pipeline.audit import answers
from pipeline.audit.answers import Progress
from pipeline.audit.bills import Bills
from pipeline.audit.evidence import NEVER, Evidence
from pipeline.audit.findings import Findings
from pipeline.audit.frequency import check_frequency_caps
from pipeline.audit.lineages import Versions
from pipeline.audit.settlements import check_settlements
from pipeline.audit.shard_log import ShardLog
from pipeline.audit.slots import check_deadlines, check_exclusions
from pipeline.audit.spend import check_spend
from pipeline.audit.terms import History
from pipeline.audit.totals import Totals
from pipeline.audit.tracing import trace_answers
from pipeline.audit.wins import list_wins
from pipeline.engine.campaign import Campaign
from pipeline.engine.entries import Edit


class Audit(NamedTuple):
    totals: Totals
    overspend_micros: int
    findings: Findings


class Auditor:
    """Give answers, settlements and inputs to `evidence`, each shard's log to `logs`, and then `judge`."""

    def __init__(self, shards: int) -> None:
        self.evidence = Evidence()
        self.logs: list[ShardLog] = []  # of the newest generation
        self._all_logs: list[ShardLog] = []
        self.begin_generation(shards)
        self.versions: dict[str, dict[int, Campaign]] = defaultdict(dict)

    @classmethod
    def without_logs(cls) -> "Auditor":
        """An auditor of allocations alone. It checks each against its campaign's loosest version."""
        auditor = cls(1)
        auditor.logs[0].note_removal(NEVER)
        return auditor

    def begin_generation(self, shards: int) -> None:
        """Put new `logs` in place of those that a reshard ended, which must have had all their records."""
        earlier, numbers = self.logs, range(len(self._all_logs), len(self._all_logs) + shards)
        self.logs = [ShardLog(partition, self.evidence, numbers) for partition in range(shards)]
        self._all_logs += self.logs
        for log in self.logs if earlier else ():
            log.follow(earlier)

    def generations(self, seals: Sequence[list[int]], shards: int) -> Iterator[list[ShardLog]]:
        """Yield the logs of each generation in turn, to be filled. The auditor must begin with the first.

        `seals` has the offsets at which the logs of each earlier one were sealed.
        """
        for offsets, next_count in zip(seals, [*map(len, seals), shards][1:], strict=True):
            for log, offset in zip(self.logs, offsets, strict=True):
                log.sealed_at = offset
            yield self.logs
            self.begin_generation(next_count)
        yield self.logs

    def add_edit(self, edit: Edit) -> None:
        """Add an edit of the campaigns. Every stored edit must be added, even if no log has it."""
        for change in edit.changes:
            self.versions[change.campaign.id][edit.version] = change.campaign

    def judge(self, progress: Progress | None = None) -> Audit:
        """Run every check and close the evidence. With no `progress`, no input counts as overdue."""
        histories = {name: History(versions) for name, versions in self.versions.items()}
        logs, findings, progress = self._all_logs, self.evidence.findings, progress or Progress()
        with closing(self.evidence) as evidence:
            answers.list_framed(evidence, logs)
            answers.list_accepted(evidence, progress)
            answers.list_answers(evidence)
            answers.drop_contradictions(evidence, self.logs)
            answers.check_repeated_ids(evidence)
            answers.check_answered(evidence)
            settled_micros, bills = (
                check_settlements(evidence, logs, progress),
                Bills(evidence, logs, progress),
            )
            trace_answers(evidence, logs)
            list_wins(evidence, logs, Versions(histories), bills)
            overspend_micros = check_spend(
                evidence, logs, histories, most_micros=bills.most_micros, spend_micros=progress.spend_micros
            )
            check_frequency_caps(evidence, histories)
            check_exclusions(evidence)
            check_deadlines(evidence)
            totals = Totals(evidence, histories, bills, settled_micros)
        if shortened := [str(partition) for partition, log in enumerate(self.logs) if not log.is_whole]:
            findings.notes.append(
                f"Retention has removed the start of the log of shard(s) {', '.join(shortened)}. Where the "
                "rest does not show a campaign's version, allocations were checked against the loosest."
            )
        if foreign := sum(log.foreign_records for log in logs):
            findings.notes.append(
                f"{foreign:,} record(s) of the log were skipped, since this release cannot read them."
            )
        return Audit(totals, overspend_micros, findings)
