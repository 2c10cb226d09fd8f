"""What to say of a replay whose log is too short for its figures to mean much."""

from sdlps_cli.formatting import with_interval

_ROUGH = 0.5  # of the mean; with a wider interval, a figure says little about other logs
_ALIKE = 0.01  # of the mean; policies that are surely closer than this are equally good
ALONE = "on this log alone"


def is_rough(half_width: float, mean: float) -> bool:
    """Whether an interval is too wide to be worth printing beside a figure of this size."""
    return half_width > _ROUGH * mean


def is_undecided(difference: float, half_width: float, mean: float) -> bool:
    """Whether either of two policies may be the better, by enough to matter."""
    return half_width > max(abs(difference), _ALIKE * mean)


def replayed(value: float, half_width: float, mean: float) -> str:
    """A replay's figure with its interval, or else as what it is: the log's own."""
    if is_rough(half_width, mean):
        return f"{float(f'{value:.3g}'):,g} {ALONE}"
    return with_interval(value, half_width)


def short_log_advice(undecided: bool) -> str:
    """What the log cannot do, and what to do about it."""
    fault = "to tell the policies apart" if undecided else "to say how another like it would go"
    return (
        f"The log is too short {fault}. Fit a longer one, evaluate on more of it with `sdlps fit "
        "--holdout`, or give up its bursts for a run of any length with `sdlps fit --arrivals "
        "renewal`."
    )
