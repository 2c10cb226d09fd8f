"""The queue as a controller sees it that is told nothing but the highest level.

``summary`` takes in each event as a proxy sees it, with the help of ``ages``, ``evidence`` and
``changes``, and turns an action into a level. ``view`` turns a summary into an observation. The
environment's ``batch`` and every policy that comes from it call those two. ``twin`` serves the
reward alone.
"""
