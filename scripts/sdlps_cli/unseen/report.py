"""A suite's results as the reports of a folder."""

from collections.abc import Iterator, Sequence

from sdlps_cli.report.folder import SUMMARY, Reports, picture_reports, text_reports
from sdlps_cli.report.page import short_page
from sdlps_cli.unseen.picture import scores_picture
from sdlps_cli.unseen.records import UnseenResults
from sdlps_cli.unseen.tables import all_tables


def render_reports(results: UnseenResults) -> Reports:
    """Those of a suite of servers."""
    tables, image = all_tables(results), scores_picture(results)
    title = f"benchmark: {results.suite}"
    page = short_page(title, results.versions, image, tables)
    return text_reports(_rows(results), tables, page) | picture_reports({SUMMARY: image})


def _rows(results: UnseenResults) -> Iterator[Sequence[object]]:
    """The headings, and a row for each policy on each server."""
    cost = results.score.cost
    own = ["server", "description", "best_level", f"best_{cost}"]
    yield [
        *own,
        "policy",
        "told",
        cost,
        "score",
        "kind",
        "server_kind",
        "most_jobs",
        "best_most_jobs",
    ]
    scores = [results.scores_by_server(policy) for policy in results.policies]
    for name, server in results.servers.items():
        for policy, score in zip(results.policies, scores, strict=True):
            found = results.cost(policy).get(name)
            row: list[object] = [
                name,
                server.description,
                server.level,
                results.cost(server),
                policy.name,
            ]
            row += policy.told, found, None if found is None else score[name], server.kind
            yield [*row, server.server_kind, policy.most_jobs.get(name), server.most_jobs]
