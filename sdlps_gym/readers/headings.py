"""What the words of a heading say about its column."""

import re

from sdlps_gym.readers.units import period_of, period_suggested, time_unit_of, words_of

_WORDS = {
    "latency": "latency latencies lat elapsed duration delay wait waiting rt rtt ttfb ttft tpot "
    "took time ctime dtime ttime connect sojourn lag",
    "busy": "cpu service gpu compute work demand",
    "label": "id no code status port ip addr address pid index idx seq version",
    "failure": "error errors err errs fail fails failed failure failures timeouts retries dropped "
    "rejected refused aborted ko non non2xx 4xx 5xx",
    "success": "success successes successful succeeded ok good goodput passed 2xx availability",
    "requests": "requests request reqs req rps samples calls count sent attempts responses",
    "mean": "mean avg average",
    "part": "ttfb ttft tpot itl first connect wait waiting queue think",  # of a request's time
    "tokens": "tg pp tk gen generated generation decode prefill output",
    "offered": "offered target requested desired planned",
    "spread": "std stdev stddev sd err stderr var variance ci min max",
    "repeat": "run round trial rep repeat repetition replicate replication iteration iter seed "
    "sample",
    "total": "total totals aggregated aggregate all overall sum combined",
    "metric": "metric metrics measure measurement variable field counter series stat",
    "gauge": "current active open busy inflight pending queue queued depth usage memory cpu",
    "end": "end ended finish finished completed completion done",
}
_PERCENTILE = re.compile(
    r"(?<![a-z])(p\(?\d\d|med(ian)?(?![a-z]))|\d\d(%|th|pct)|percentile"
    r"|(lat|latency|latencies|rt|time)[\W_]*q?(0\.)?[5-9]\d",
    re.I,
)
_BYTES = re.compile(r"(?<![a-z])(?:([kmg])(i?)(b|bit|byte)|(bit|byte))s?(ps)?(?![a-z])", re.I)


def says(heading: str, *topics: str) -> bool:
    """Whether a heading has a word on one of these topics."""
    return any(not set(_WORDS[topic].split()).isdisjoint(words_of(heading)) for topic in topics)


def is_percentile(heading: str) -> bool:
    """Whether a heading names a percentile, as ``p99``, ``95th`` and ``median`` do."""
    return bool(_PERCENTILE.search(heading))


def is_latency(heading: str) -> bool:
    """Whether a heading names the time that a request took, waiting included."""
    lasts = time_unit_of(heading) and not period_of(heading)
    squeezed = re.search("latency|duration|elapsed|resp(onse)?time", heading, re.IGNORECASE)
    timed = says(heading, "latency") or is_percentile(heading) or lasts or squeezed
    return bool(timed) and not says(heading, "busy")


def names_a_rate(heading: str) -> bool:
    """Whether a heading counts something for each unit of time, as ``errors/s`` and ``qps`` do."""
    return bool(period_of(heading) or period_suggested(heading)) or "goodput" in words_of(heading)


def suggests_work(heading: str) -> bool:
    """Whether a heading may count tokens or bytes, as ``t/s`` and ``decode rate`` may."""
    return bool(work_unit(heading)) or says(heading, "tokens") or "t" in words_of(heading)[:-1]


def work_unit(heading: str) -> tuple[str, float] | None:
    """The kind of work that a heading counts, and how much of it: ("bytes", 1000) for kB/s."""
    words = words_of(heading)
    if {"token", "tokens", "tok", "toks"}.intersection(words):
        return "tokens", 1
    unit = _BYTES.search(heading) or _BYTES.search(" ".join(words))
    if unit is None:
        return None
    prefix, binary, short, alone, per_second = unit.groups()
    size = (1024 if binary else 1000) ** ("kmg".index(prefix.lower()) + 1) if prefix else 1
    bits = (short or alone).lower() == "bit" or (per_second and short == "b")
    return "bytes", size / 8 if bits else size
