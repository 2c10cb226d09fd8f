"""What each plot of the results page shows."""

from publishing.dots import Plot
from publishing.evidence import Evidence
from publishing.plots import benchmarks, costs, servers


def plots(evidence: Evidence) -> dict[str, Plot]:
    """Each plot whose results are published, by the path of its image in the checkout."""
    found = benchmarks.full_plots(evidence.full)
    found["unknown-servers"] = servers.unknown_servers(evidence.unseen)
    if evidence.goodput:
        found["goodput"] = benchmarks.goodput_plot(evidence.goodput)
    if evidence.tail:
        found["tail"] = costs.tail_plot(evidence.tail)
    if evidence.llm:
        found["llm"] = costs.llm_plot(evidence.llm)
        found["llm-room"] = costs.llm_room_plot(evidence.llm)
    if evidence.overload:
        found["overload"] = servers.overload(evidence.overload)
    if "surge" in evidence.live:
        found["surge"] = servers.surge(evidence.live["surge"])
    return {f"docs/results/{name}.png": plot for name, plot in found.items()}
