"""What a self-tuning policy believes at the end of a stretch, over the server's true curve."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from sdlps_cli.pictures.panels import Shown
from sdlps_gym import Scenario

_ROOM_BEYOND = 1.5  # times the highest level of a belief; a long tail of levels would squeeze it


def draw_beliefs(axes: Axes, scenario: Scenario, policies: Sequence[Shown]) -> None:
    """Add each belief and its 95% band to the curves, with the load and SCV in the legend."""
    believers = [(shown, shown.stretch.belief) for shown in policies if shown.stretch.belief]
    if not believers:
        return
    for shown, belief in believers:
        # The limiter counts jobs, and the axis counts work.
        speeds, low, high = (
            scenario.mean_size * each for each in (belief.throughput, belief.low, belief.high)
        )
        phase = f" in phase {shown.stretch.phase[-1]:.0f}" if scenario.server.schedule else ""
        label = (
            f"believed at the end{phase}:\nload {belief.load:.2f}, "
            f"SCV {belief.size_scv:.1f} (true {scenario.size_scv:.1f})"
        )
        axes.plot(belief.levels, speeds, color=shown.colour, lw=1.6, label=label)
        axes.fill_between(belief.levels, low, high, color=shown.colour, alpha=0.2, lw=0)
    furthest = max(belief.levels[-1] for _, belief in believers)
    peak = scenario.phase_rates.argmax(axis=1).max()
    axes.set_xlim(0, min(_ROOM_BEYOND * max(furthest, peak), axes.get_xlim()[1]))
    axes.set_ylim(0, 1.25 * scenario.phase_rates.max())
    axes.legend(fontsize="small", ncols=2 if scenario.server.schedule else 1)
