"""A log whose load on the curve is absurd: some unit is probably wrong, so ``fit`` asks which."""

from collections.abc import Callable

from sdlps_gym.errors import InputError
from sdlps_gym.fitting.assembly import DEFAULT_LOAD, LIGHT_LOAD, Fit, FitSettings, OverloadError
from sdlps_gym.readers.headings import says
from sdlps_gym.readers.log import RequestLog
from sdlps_gym.readers.questions import Option, QuestionError
from sdlps_gym.readers.units import period_of

SCALED = Option("load", DEFAULT_LOAD, "which scales the log's pace to that load")
_ABSURD_LOAD = 0.1
_FEWEST_REQUESTS = 10  # that say anything about a load


def at_a_usual_load(
    assemble: Callable[[], Fit],
    heading: str | None,
    requests: RequestLog,
    settings: FitSettings,
    on_trial: bool,
    from_files: bool = True,
) -> Fit:
    """The fit, unless its load is absurd. Advice that is ``on_trial`` must not give a light one.

    ``heading`` is that of the throughput; None for a server whose units are beyond doubt.
    """
    options = [] if on_trial else _other_units(heading, requests, settings)
    try:
        fit = assemble()
    except OverloadError as error:
        raise QuestionError(str(error), options) from None
    if settings.load:
        return fit
    if on_trial and fit.load < LIGHT_LOAD:
        raise InputError("the load is still light")
    doubted, how = (
        not settings.throughput_counts,
        "what the throughput counts (--throughput-counts)",
    )
    if heading is None:
        doubted, how = requests.unit_assumed, "the unit of the log's times (--time-unit)"
    if (
        from_files
        and doubted
        and fit.load < _ABSURD_LOAD
        and requests.times.size >= _FEWEST_REQUESTS
    ):
        raise QuestionError(
            f"the log's load is only {fit.load:.2g} of the curve's peak throughput, so a unit may "
            f"be wrong. To keep that load, say {how}",
            options,
        )
    return fit


def _other_units(heading: str | None, requests: RequestLog, settings: FitSettings) -> list[Option]:
    """The units that neither the user nor a heading has ruled out."""
    options = []
    if heading is not None:
        counted = settings.throughput_counts or says(heading, "requests")
        if requests.sizes is not None and not counted:
            unit = f"if the throughput is in the unit of {requests.size_column!r}"
            options.append(Option("throughput_counts", "work", unit))
        for period in () if settings.throughput_per or period_of(heading) else ("min", "h"):
            options.append(Option("throughput_per", period, f"if the throughput is per {period}"))
    for unit in ("ms", "us", "min") if requests.unit_assumed else ():
        options.append(Option("time_unit", unit, f"if the log's times are in {unit}"))
    return [*options, SCALED]
