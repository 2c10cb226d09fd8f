"""The compiled loop of evaluation: several policies take turns on the same jobs.

The turns are short. The first policy to reach a job draws it onto the tape, from which the others
read it while it is still in the processor's cache. Similar policies also take similar branches, so
each trains the branch predictor for the next.
"""

import numpy as np

from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.compiling.jit import at, inline, kernel
from sdlps_gym.compiling.rules import call_rule
from sdlps_gym.engine.metering import tally
from sdlps_gym.engine.observation import observe
from sdlps_gym.engine.recording import Ledger, note_step
from sdlps_gym.engine.records import Parts, Queue, Record, Records, Slots, Supply, record
from sdlps_gym.engine.transition import transition

# How one queue is controlled. With no `address` it follows the table that is `width` columns wide
# and begins at `start` of the tables. Otherwise it follows that rule, whose settings and memory
# begin at `start` and `memory` of the numbers, and which is shown `width` columns.
CONTROL = record(
    address=int,
    start=int,
    width=int,
    memory=int,
    highest=int,
    features=int,  # the rows of its first layout
    idle_features=int,  # of its second, for when no level matters; below zero, it is not asked
)


@inline
def _rule_level(
    queue: Queue,
    slots: Slots,
    supply: Supply,
    parts: Parts,
    control: Record,
    layouts: Ints,
    numbers: Floats,
    observation: Floats,
) -> int:
    idle = queue.waiting == 0 or queue.serving + queue.waiting == 1
    if idle and control.idle_features < 0:
        return 1
    count = control.idle_features if idle else control.features
    observe(queue, slots, supply, parts, layouts[at(idle)][: at(count)], observation)
    for column in range(2, control.width):  # The rule sees what the environment would show.
        observation[column] = np.float32(observation[column])
    settings, memory = numbers[at(control.start) :], numbers[at(control.memory) :]
    return min(call_rule(control.address, settings, memory, observation), control.highest)


@kernel
def run_together(
    queues: Records,
    slots: Slots,
    supplies: Records,
    parts: Parts,
    controls: Records,
    tables: Ints,
    numbers: Floats,
    layouts: Ints,
    observation: Floats,
    meters: Records,
    histograms: Ints,
    ledger: Ledger | None,
    since: int,
    until: int,
    turn: int,
) -> int:
    """Run each queue from ``since`` arrivals until its meter stops or ``until`` have arrived.

    A rule that asks for a level that the server lacks stops the run, and that level is returned.
    """
    running, supply = True, supplies[0]
    while running and since < until:
        since, running = min(since + turn, until), False
        for i in range(len(queues)):
            queue, row, control = queues[i], slots[i], controls[i]
            meter, histogram = meters[i], histograms[i]
            if control.address:
                layout = layouts[i]
                while not meter.done and queue.tail.index < since:
                    level = _rule_level(
                        queue, row, supply, parts, control, layout, numbers, observation
                    )
                    if level > queue.max_level:
                        return level
                    transition(queue, row, supply, parts, level)
                    tally(queue, row, meter, histogram)
                    if ledger is not None:
                        note_step(queue, row, meter, ledger, i)
            else:
                start, width = control.start, control.width
                while not meter.done and queue.tail.index < since:
                    cell = start + queue.serving * width + min(queue.waiting, width - 1)
                    transition(queue, row, supply, parts, tables[at(cell)])
                    tally(queue, row, meter, histogram)
                    if ledger is not None:
                        note_step(queue, row, meter, ledger, i)
            running |= not meter.done
    return 0


@kernel
def tally_all(
    queues: Records, slots: Slots, meters: Records, histograms: Ints, ledger: Ledger | None
) -> int:
    """For queues that Python steps: measure each one's last step, and count those still running."""
    running = 0
    for i in range(len(queues)):
        if not meters[i].done:
            tally(queues[i], slots[i], meters[i], histograms[i])
            if ledger is not None:
                note_step(queues[i], slots[i], meters[i], ledger, i)
            running += 1 - meters[i].done
    return running
