"""What a language model's server needs of a log: each request's prompt and output, in tokens."""

import re

import numpy as np

from sdlps_gym.fitting.assembly import FitSettings
from sdlps_gym.fitting.steps import StepFit
from sdlps_gym.model.spec import FieldError
from sdlps_gym.readers.advice import RefusalError
from sdlps_gym.readers.headings import is_latency, names_a_rate, says, work_unit
from sdlps_gym.readers.layout import plain_name
from sdlps_gym.readers.log import RequestLog
from sdlps_gym.readers.selection import listed
from sdlps_gym.readers.table import Table

PLAIN_TOKENS = "time,prompt,output: a row for each request, with its arrival in seconds"
_HEADINGS = {
    "prompt": re.compile("prompt|input|context|prefill|requesttok|^isl$"),
    "size": re.compile("output|generat|completion|decode|responsetok|^osl$|^size$"),
}
_BEYOND = 2  # times the longest measured prompt


def with_token_columns(log: Table, settings: FitSettings) -> FitSettings:
    """The settings, with the log's columns of prompt and output tokens named."""
    found = {}
    for key, heading in _HEADINGS.items():
        if getattr(settings, f"{key}_column"):
            continue
        fitting = [n for n, name in enumerate(log.names) if heading.search(plain_name(name))]
        fitting = [n for n in fitting if _may_count_tokens(log.names[n])]
        labels = [log.label(n) for n in [n for n in fitting if work_unit(log.names[n])] or fitting]
        if len(labels) != 1:
            what = "prompt" if key == "prompt" else "output"
            cause = f"any of {listed(labels)} may have" if labels else "no column seems to have"
            cause = f"{log.path}: {cause} the {what} tokens; choose with --{key}-column"
            raise RefusalError(cause, [], PLAIN_TOKENS, log)
        found[f"{key}_column"] = labels[0]
    return settings.model_copy(update=found)


def _may_count_tokens(heading: str) -> bool:
    other = is_latency(heading) or names_a_rate(heading) or says(heading, "label")
    return not other and (work_unit(heading) or ["tokens"])[0] == "tokens"


def doubts_about(requests: RequestLog, steps: StepFit) -> list[str]:
    """Warnings about these requests on this server. Those that it cannot serve are refused."""
    if requests.prompts is None or requests.sizes is None:
        raise FieldError("log", "needs each request's prompt and output tokens")
    if not requests.prompts.any():
        raise FieldError("prompt_column", "is zero throughout")
    memory, needs = steps.server.memory or 0.0, requests.prompts + requests.sizes
    too_long, doubts = int(np.sum(needs > memory)), []
    if too_long > needs.size / 2:
        raise FieldError(
            "memory",
            f"{memory:,.0f} tokens cannot hold {too_long / needs.size:.0%} of the requests, even "
            f"alone: the median one has {np.median(needs):,.0f}. Give the cache's size in tokens",
        )
    if too_long:
        doubts.append(
            f"{too_long:,} of the {needs.size:,} requests do not fit in memory even alone, and are "
            "cut short."
        )
    usual, longest = float(requests.prompts.mean()), steps.measured.prompt.max()
    if usual > _BEYOND * longest:
        doubts.append(
            f"The log's prompts have {usual:,.0f} tokens on average, and the longest measured has "
            f"{longest:,.0f}. Long prompts are slower to read, so measure some."
        )
    return doubts
