"""The findings in the README and the docs, and their plots, from the files in ``docs/results``.

A finding is a few sentences or a table in ``findings/NAME.md``. Its figures are filled in, and each
thing that it asserts stands beside it as a claim, which must hold for the stored results::

    {% set tally = full.tally("ars", "diffusion", paper) %}
    {% claim tally.wins == paper | length %}
    Search beats the paper's policy on all {{ tally.wins }} cases.

A page shows it between ``<!-- finding: NAME -->`` and ``<!-- end -->``. One that needs results
which are not published says so instead. A new experiment needs a file in ``evidence``, and a class
in ``figures`` that ``filling`` hands to the findings.
"""
