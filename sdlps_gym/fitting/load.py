"""A log whose load on the curve is absurd: some unit is probably wrong, so ``fit`` asks which."""

from sdlps_gym.errors import InputError
from sdlps_gym.fitting.assembly import DEFAULT_LOAD, LIGHT_LOAD, FitSettings
from sdlps_gym.readers.headings import says
from sdlps_gym.readers.log import RequestLog
from sdlps_gym.readers.questions import Option, QuestionError
from sdlps_gym.readers.units import period_of

SCALED = Option("load", DEFAULT_LOAD, "which scales the log's pace to that load")
_ABSURD_LOAD = 0.1
_FEWEST_REQUESTS = 10  # that say anything about a load


def other_units(heading: str, requests: RequestLog, settings: FitSettings) -> list[Option]:
    """The units that neither the user nor the throughput's ``heading`` has ruled out."""
    options = []
    if requests.sizes is not None and not (settings.throughput_counts or says(heading, "requests")):
        unit = f"if the throughput is in the unit of {requests.size_column!r}"
        options.append(Option("throughput_counts", "work", unit))
    for period in () if settings.throughput_per or period_of(heading) else ("min", "h"):
        options.append(Option("throughput_per", period, f"if the throughput is per {period}"))
    for unit in ("ms", "us", "min") if requests.unit_assumed else ():
        options.append(Option("time_unit", unit, f"if the log's times are in {unit}"))
    return [*options, SCALED]


def check_light_load(
    load: float, heading: str, requests: RequestLog, settings: FitSettings, on_trial: bool
) -> None:
    """Question a very light load, unless the user has said what the throughput counts."""
    if on_trial and load < LIGHT_LOAD:
        raise InputError("the load is still light")
    absurd = load < _ABSURD_LOAD and requests.times.size >= _FEWEST_REQUESTS
    if absurd and not settings.throughput_counts:
        raise QuestionError(
            f"the log's load is only {load:.2g} of the curve's peak throughput, so a unit may be "
            "wrong. If none is, keep that load by saying what the throughput counts, with "
            "--throughput-counts",
            other_units(heading, requests, settings),
        )
