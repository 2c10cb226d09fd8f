"""What a curve's throughput counts: requests, or work such as tokens and bytes."""

from dataclasses import replace

from sdlps_gym.fitting.assembly import FitSettings
from sdlps_gym.fitting.load import SCALED
from sdlps_gym.readers.curve import Measurements
from sdlps_gym.readers.headings import suggests_work, work_unit
from sdlps_gym.readers.log import RequestLog
from sdlps_gym.readers.questions import Option, QuestionError


def in_unit_of_sizes(
    points: Measurements, requests: RequestLog | None, settings: FitSettings
) -> tuple[Measurements, str]:
    """The points, in the unit of the log's sizes if they count work, and what they count."""
    counts, unit = settings.throughput_counts, work_unit(points.heading)
    if not suggests_work(points.heading) or counts == "requests":
        return points, counts or "requests"
    kind, amount = unit or ("tokens", 1)
    cause = f"{points.heading!r} {'counts' if unit else 'may count'} {kind}, not requests"
    column = requests.size_column if requests else None
    as_requests = [Option("throughput_counts", "requests", "if it does count requests")] * (
        not unit
    )
    if column is None:
        if requests and not counts and not settings.load:
            offer = f" {requests.size_advice}" if requests.size_choices else ""
            raise QuestionError(
                f"{cause}, so the log's load depends on the {kind} of each request. Name their "
                "column with --size-column, set the load with --load, or take the curve for "
                f"requests with --throughput-counts requests.{offer}",
                [
                    *(Option("size_column", each) for each in requests.size_choices[:4]),
                    *as_requests,
                    SCALED,
                ],
            )
        warning = (
            f"{cause}, and no log says how many a request has. The levels hold, but the "
            "scenario's rates and times are those of requests of one such unit each."
        )
        return replace(points, warnings=(*points.warnings, warning)), counts or "requests"
    sized = work_unit(column)
    if unit and sized and sized[0] == kind:
        scale = amount / sized[1]
        times = f", times {scale:,.10g}" if scale != 1 else ""
        note = f"{cause}, so it is taken as work in the unit of {column!r}{times}."
        scaled = replace(points, throughput=points.throughput * scale, notes=(*points.notes, note))
        return scaled, "work"
    if counts is None:
        raise QuestionError(
            f"{cause}; say --throughput-counts work if the sizes in {column!r} are in the same "
            "unit, or --throughput-counts requests to take the curve for requests",
            [Option("throughput_counts", "work", "if they are in the same unit"), *as_requests],
        )
    return points, counts
