"""Running all the shards of a generation to their end, in place of the workers.

Everything goes through the logs, as it does for a worker. So the logs alone decide the sealed state, and a
second attempt after a crash reaches the same one, and publishes the same records again.
"""

from pipeline.engine.entries import FORMAT_VERSION, Entry, Seal, Timeout, Upgrade
from pipeline.engine.shard import Shard
from pipeline.formats.answers import AnswerWriter
from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_topic
from pipeline.prefix.stored_shards import log_is_gone, read_checkpoints
from pipeline.streaming.allocate import entry_in
from pipeline.streaming.outlets import Outlets


class OldShards:
    def __init__(self, cluster: Cluster, outlets: Outlets) -> None:
        self._cluster, self._outlets, self._log = cluster, outlets, outlets.topics.log
        self.shards = read_checkpoints(cluster, outlets.topics, journals=True)
        self._writers = [AnswerWriter(shard.roster) for shard in self.shards]
        for (_, number), stored in Admin(cluster).stored(outlets.topics.places(self._log)).items():
            if not stored.start <= (position := self.shards[number].progress.position) <= stored.stop:
                found = f"it now holds offsets {stored.start} to {stored.stop}"
                raise log_is_gone(self._log, number, position, found)

    async def run_until_quiet(self) -> None:
        """Apply the logs until no message is on its way from one shard to another, and nothing waits."""
        while True:
            while await self._apply_logs():
                pass
            due = [(shard.number, entry) for shard in self.shards if (entry := entry_due(shard))]
            if not due:
                return
            for number, entry in due:
                self._outlets.append(number, entry)

    async def seal(self) -> None:
        """On return, all that the shards have published is stored."""
        await self.run_until_quiet()
        for seal in (Seal(inputs_only=True), Seal()):
            for shard in self.shards:
                if not shard.progress.is_sealed:
                    self._outlets.append(shard.number, seal)
            await self.run_until_quiet()

    async def _apply_logs(self) -> bool:
        """Apply each log to its present end, and say whether there was anything to apply."""
        sender, has_applied = self._outlets.sender, False
        await sender.barrier()
        starts = {each.number: each.progress.position for each in self.shards if not each.progress.is_sealed}
        for message in read_topic(self._cluster, self._log, partitions=starts, start=starts):
            shard, offset = self.shards[message.partition() or 0], message.offset()
            if offset != shard.progress.position:
                found = f"its next record is at offset {offset}"
                raise log_is_gone(self._log, shard.number, shard.progress.position, found)
            effects = shard.apply(*entry_in(message.value(), shard))
            self._outlets.publish(shard, effects, self._writers[shard.number])
            has_applied = True
            if sender.is_full:
                await sender.barrier()
        return has_applied


def entry_due(shard: Shard) -> Entry | None:
    """What a shard that has read all its log still needs before it is quiet."""
    if shard.format < FORMAT_VERSION:  # It has had no entry since the prefix was made or upgraded.
        return Upgrade()
    return None if shard.open_round is None else Timeout(shard.open_round)
