"""What the headings and the words of a benchmark's tables mean."""

import re
from collections.abc import Sequence

from sdlps_cli.report.formats import Table

# A term, a pattern that finds it in a heading or a cell, and its meaning.
_TERMS = (
    (
        "Cost",
        "",
        "The first column of figures for each scenario. It is a long-run average, and lower is "
        "better. For a policy with several training seeds, it is that of the median seed.",
    ),
    ("Mean jobs", "^Mean jobs$", "The average number of jobs in the system, served or waiting."),
    ("±", "±", "Half the width of a 95% confidence interval."),
    (
        "Mean over seeds",
        "^Mean over seeds$",
        "The cost, averaged over the training seeds. Its interval covers both the differences "
        "between seeds and the noise of the simulation.",
    ),
    (
        "Gap to X",
        "^Gap to ",
        "How much more the policy costs than X, on the same jobs. With several seeds it is the "
        "median seed's gap, and its interval covers only the noise of the simulation.",
    ),
    (
        "vs X",
        "^vs ",
        "How much more the policy costs than X, on the same jobs. A negative figure is a saving. "
        "With several seeds it is their mean, and its interval covers their differences too.",
    ),
    ("Each seed vs X", "^Each seed vs ", "That comparison for the best and for the worst seed."),
    ("Best static", "^vs best static$", "The best fixed limit on the number of jobs in service."),
    (
        "Share of room",
        "^Share of room$",
        "What the policy saves on the best static level, as a share of the most that any policy "
        "could save.",
    ),
    ("Best classical policy", "^Best classical policy$", "The best baseline except the optimum."),
    (
        "The model",
        "^Used the model$",
        "The queue's equations and parameters. Learning without it uses only a simulator.",
    ),
    ("Z, Q", "^Z, Q", "The numbers of jobs in service and waiting."),
    ("privileged", r"\(privileged\)", "An observation that no real controller would have."),
    ("exact", "^exact$", "Solved from the queue's equations, with no simulation."),
    (
        "anchored",
        "^anchored$",
        "The exact cost of the best static level, plus the simulated difference from it on the "
        "same jobs.",
    ),
    ("simulate", "^simulate$", "The mean of independent simulations."),
    ("replay", "^replay$", "Simulated on the requests of a log."),
    ("very noisy", "very noisy$", "The 95% interval reaches over 100% to either side."),
    ("unstable", "^unstable$", "The queue grows without bound."),
)


def glossary(tables: Sequence[Table]) -> Table:
    """The terms that these tables use."""
    texts = {text for table in tables for row in (table.headings, *table.rows) for text in row[1:]}
    rows = [
        (term, meaning)
        for term, pattern, meaning in _TERMS
        if not pattern or any(re.search(pattern, text) for text in texts)
    ]
    return Table("How to read the tables", ("Term", "Meaning"), rows, words=(0, 1))
