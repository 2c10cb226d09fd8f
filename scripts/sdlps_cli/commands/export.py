"""``sdlps export``: a policy as a small table of levels."""

from pathlib import Path
from typing import Annotated

import typer

from sdlps_cli.console import (
    ForceOption,
    JsonOption,
    PolicyOption,
    ScenarioArgument,
    print_json,
    say,
    warn,
)


def command(
    scenario: ScenarioArgument,
    policy: PolicyOption,
    out: Annotated[Path, typer.Option(help="The file to write: NAME.json or NAME.csv.")],
    max_waiting: Annotated[
        int,
        typer.Option(
            min=1, help="The longest queue to tabulate, for a policy that is not yet a table."
        ),
    ] = 4095,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Write a policy as a lookup table: the concurrency limit, by jobs in service and waiting.

    The policy must depend on those two numbers alone. The file can be given as --policy.

    Example: sdlps export paper-scv4-0.8 --policy diffusion --out levels.csv
    """
    import numpy as np

    from sdlps_cli.policies import resolve_policy
    from sdlps_gym import InputError, load_scenario, tabulate
    from sdlps_gym.policies.policy_file import MAX_POLICY_STATES, write_policy
    from sdlps_gym.policies.resolving import resolve
    from sdlps_gym.simulation.stability import table_is_stable
    from sdlps_gym.storage.files import refuse_existing

    refuse_existing(out, force)
    queue = load_scenario(scenario)
    if (queue.max_level + 1) * (max_waiting + 1) > MAX_POLICY_STATES:
        raise InputError(
            f"--max-waiting: gives more than the limit of {MAX_POLICY_STATES:,} states"
        )
    chosen = resolve(resolve_policy(policy, queue, scenario), queue)
    table = tabulate(chosen, queue, max_waiting + 1)
    if table is None:
        raise InputError(
            f"--policy: {policy!r} depends on more than the numbers of jobs in service and "
            f"waiting, so no table can hold it: it {chosen.why_no_table}"
        )
    write_policy(table, out, overwrite=force)

    last_change = int(np.flatnonzero(np.diff(table.levels, prepend=-1).any(axis=0))[-1])
    stable = table_is_stable(table, queue)
    if as_json:
        facts = {"file": str(out), "max_level": queue.max_level, "last_change": last_change}
        print_json(facts | {"stable": stable, "note": table.note})
    else:
        say(f"Wrote {out}. Its levels stay the same from {last_change:,} waiting jobs on.")
        if table.note:
            say(table.note)
    if not chosen.table and last_change > max_waiting / 2:
        warn("The policy may go on changing; raise --max-waiting.")
    if stable is False:
        warn("This table is unstable on this scenario.")
