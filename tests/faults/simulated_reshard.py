"""A simulated reshard, in the steps of pipeline/streaming/reshard.py, with faults at each."""

from pipeline.engine.entries import Seal
from pipeline.engine.resharding import has_holds_from_format_1, reshard
from pipeline.storage.checkpoint import checkpoint_of
from pipeline.streaming.sealing import entry_due
from tests.faults.simulated_cluster import NEW, SOURCES, some_shards


def try_reshard(world):
    """It is refused, as the command would be, in format 1 or while holds from that are open."""
    rng = world.rng
    if world.not_upgraded:
        return
    world.formats = dict.fromkeys(world.formats, NEW)
    frozen = rng.choice(world.owners)  # All the other owners are killed.
    world.restart()
    _run_until_quiet(world)
    if any(map(has_holds_from_format_1, world.states)):
        return
    for seal in (Seal(inputs_only=True), Seal()):
        if rng.random() < 0.3:  # The command dies with some logs sealed, and is run again.
            for number in rng.sample(range(world.shards), rng.randint(1, world.shards)):
                world.append(number, seal, "apply")
            _wake(world, frozen)
            world.restart()
            _run_until_quiet(world)
        for shard in world.states:
            if not shard.progress.is_sealed:
                world.append(shard.number, seal, "apply")
        _run_until_quiet(world)
    if rng.random() < 0.3:
        _wake(world, frozen)

    world.generation += rng.randint(1, 2)  # An attempt that fails uses up a number.
    world.shards = some_shards(rng)
    checkpoints = [
        checkpoint_of(shard, ()) for shard in reshard(world.states, world.shards, world.generation)
    ]
    world.earlier_logs.append(world.logs)
    world.logs, world.transfers = [[] for _ in checkpoints], []
    world.tables = [checkpoint.pages | checkpoint.root for checkpoint in checkpoints]
    world.first_tables = [dict(table) for table in world.tables]
    world.relay_edits()
    world.cursors = [max(0, cursor - rng.choice([0, 5, 50])) for cursor in world.cursors]
    world.restart()


def _run_until_quiet(world):
    world.come_to_rest()
    while due := [(shard.number, entry) for shard in world.states if (entry := entry_due(shard))]:
        for number, entry in due:
            world.append(number, entry, "apply")
        world.come_to_rest()


def _wake(world, frozen):
    """A worker that was frozen goes on for a moment. It commits none of what it admits."""
    committed = list(world.cursors)
    for source in range(len(SOURCES)):
        world.admit(source)
    world.cursors = committed
    frozen.catch_up()
