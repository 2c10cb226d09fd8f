"""Caps on the level of a policy that learns from completions, for overload that brings none.

There is one for each kind of evidence, and the lowest counts.
"""

import math
from typing import NamedTuple

from sdlps_gym.live.cap import NEAR, Cap, Hold
from sdlps_gym.live.evidence import Evidence, Verdict

_BACK_OFF = 4  # from one rest to the next
_LONGEST_ROUNDS, _LONGEST_REQUESTS, _LONGEST_SECONDS = 10, 100, 60.0  # of a rest
_SHORTEST_STEP, _LONGEST_STEP = 0.01, 1.0  # seconds, unless signs take longer to come back
_MEMORY = 16  # finished requests, of a usual figure
_STUCK, _STUCK_SECONDS = 10, 10.0  # times the usual latency; and while none is known


class Refusal(NamedTuple):
    """A request that the server has refused, and its gate as that comes back."""

    number: int  # of requests admitted before it
    admitted: float  # when
    now: float
    admissions: int  # by now
    serving: int  # others
    full_at: float  # the level, if requests are waiting; otherwise infinite
    paused: float  # seconds that the gate will wait in any case
    asked: float  # seconds that it will wait unless this refusal is a stray

    def step(self, usual: float) -> float:
        """If a cap rose faster than refusals come back, many would be sent to be refused."""
        return max(2 * (self.now - self.admitted), min(usual / 4, _LONGEST_STEP), _SHORTEST_STEP)


class TimeOut(NamedTuple):
    """A request that has taken too long, and its gate as it ends."""

    admitted: float  # when
    now: float
    crowd: int  # in service, itself included
    finished: int  # requests by now
    cancelled: bool  # so perhaps its client has only lost interest


def _longest_rest(level: int) -> int:
    """In finished requests."""
    return max(_LONGEST_ROUNDS * level, _LONGEST_REQUESTS)


class _Limit(Cap):
    """At the crowd where refusals begin. Each try that meets it again makes its rest longer."""

    CHANCE, CHANCE_AT_A_CAP = 1e-3, 0.01  # under which refusals are no strays
    _PAUSES, _MOST_PAUSES = 10, 40  # a rest after a pause, in lengths of that pause

    def meet(self, level: int, refusal: Refusal, most: int, pause: float, usual: float) -> None:
        """``most`` is the largest crowd that the server has served of late."""
        again = self.is_near(level)
        if refusal.admitted < self.cut_at or self.rests:  # This was no try of a higher level.
            if level >= self.cut_to:
                return
            if again and self.rests:
                self.level = self.cut_to = level
                return
            again = False
        requests: float = _longest_rest(level)
        longest = max(_LONGEST_SECONDS, requests * usual / level, self._MOST_PAUSES * pause)
        rest = min(_BACK_OFF * self.rested, longest) if again else 0.0
        hold = Hold.PROVEN if again else Hold.DOUBTFUL
        if pause:  # Where the server has just served more, this may be a limit on the rate.
            pauses = self._PAUSES if again or most <= (1 + NEAR) * level + 1 else 1
            hold, rest, requests = Hold.FIRM, pause + max(rest, pauses * pause), math.inf
        self.cut(level, refusal.now, hold, rest=rest, requests=requests, step=refusal.step(usual))


class _Test(Cap):
    """Under the number that is served, to see whether fewer are refused there.

    Time on the network blurs a limit, and a steady level then shows no crowds to compare.
    """

    _SUSPECT = 0.15  # the share of refusals that calls for a test
    _REFUTING, _REFUTING_SHARE = 10, 2 / 3  # refusals in it; and their share, of that before it
    _BREAK, _BREAK_ROUNDS = 500, 30  # admissions after a refuted test; the greater counts

    def __init__(self) -> None:
        super().__init__()
        self.first = 0  # admission that may count towards the next test
        self._share, self._began, self._lost, self._break_ends = 0.0, 0, 0, 0

    def refused(self, refusal: Refusal, verdict: Verdict, usual: float) -> None:
        suspect = self._SUSPECT
        if refusal.number < self._break_ends:  # Only far more than were found to be strays.
            suspect = self._share + max(self._SUSPECT, (1 - self._share) / 3)
        if verdict.since >= self.first and verdict.share >= suspect and not verdict.outage:
            level = max(round((1 - NEAR / 2) * verdict.mean_crowd), 1)
            requests = _longest_rest(level) * (_BACK_OFF if self.is_near(level) else 1)
            rest, step = requests * usual / level, refusal.step(usual)
            self.cut(level, refusal.now, Hold.DOUBTFUL, rest=rest, requests=requests, step=step)
            self._share, self._lost = verdict.share, 0
            self._began = self.first = refusal.admissions
        elif self.rests and refusal.number >= self._began:
            self._lost += 1
            expected = self._share * (refusal.number - self._began + 1)
            if self._lost >= max(self._REFUTING, self._REFUTING_SHARE * expected):
                length = max(self._BREAK, self._BREAK_ROUNDS * self.cut_to)
                self._break_ends, self.cut_to = refusal.admissions + length, 0
                self.remove()


class _Run(Cap):
    """For when nothing gets through, so that a low level costs nothing. Each finish lifts it."""

    _PACE = 2.0  # levels for each request that finishes, after its rest, unless runs keep coming
    _FEWEST, _USUAL_RUNS = 8, 12  # time-outs in a run that counts; and usual runs
    _EXCUSE = 8  # times a run that the level did not cause, before the next try

    def __init__(self) -> None:
        super().__init__()
        self._halved_to = self._since_halving = self._excused = 0  # within a run of time-outs
        self._run_then = self._crowd = 0  # its length at the last halving; its largest crowd
        self._pace = self._PACE
        self._last_rest = self._finished_then = 0  # in finished requests

    def finished(self, now: float) -> None:
        super().finished(now)
        if not self.rests:
            self.level += self._pace

    def refused(self, refusal: Refusal, crowd: int, usual: float) -> None:
        """Keep to those that the server is working on. They may be long, and fill its limit."""
        level, longest = max(crowd, 1), usual or _LONGEST_SECONDS
        if refusal.admitted >= self.cut_at or level < self.cut_to:
            rest = min(_BACK_OFF * self.rested, longest) if self.is_at(crowd) else 0.0
            self._pace = self._PACE
            self.cut(
                level, refusal.now, Hold.DOUBTFUL, rest=rest, requests=1, step=refusal.step(usual)
            )

    def timed_out(self, time_out: TimeOut, run: int, usual_run: float, usual: float) -> None:
        """This is the latest of a ``run`` of time-outs.

        One alone may just have been large, and while others finish the policy can judge for itself.
        So it takes a long run to halve the level. At level 1 the server gets time to clear the work
        that was given up. If the run goes on even then, the level is not its cause.
        """
        if run == 1:
            self._halved_to = self._excused = self._crowd = 0
        self._crowd = max(self._crowd, time_out.crowd)
        if self._halved_to:
            self._since_halving += time_out.admitted >= self.cut_at
            if self._since_halving < max(self._halved_to, 2):
                return
            clearing = run < 2 * self._run_then and not time_out.cancelled
            level = self._halved_to // 2 or int(clearing)
        elif run < max(self._crowd, self._FEWEST, self._USUAL_RUNS * usual_run, self._excused):
            return
        else:
            level, self._run_then = int(min(self._crowd, self.level)) // 2, run
            longest, since = _longest_rest(level), time_out.finished - self._finished_then
            again = self._last_rest and since < _BACK_OFF * longest
            self._last_rest = min(_BACK_OFF * self._last_rest, longest) if again else 1
        if self._halved_to > 1:
            self._run_then = run
        self._halved_to, self._since_halving, self._finished_then = level, 0, time_out.finished
        if not level:
            self._excused = self._EXCUSE * run
            return self.remove()
        # Those in service take one time-out to leave, and the next two to tell.
        lag = max(time_out.now - time_out.admitted, _SHORTEST_STEP)
        hold = Hold.DOUBTFUL if time_out.cancelled else Hold.DRAINING
        rest, self._pace = 4 * lag + self._last_rest * usual / level, self._PACE / self._last_rest
        self.cut(level, time_out.now, hold, rest=rest, requests=self._last_rest, step=2 * lag)


class Brake:
    """Hears how each request ends. It has the lowest ``cap``, and when one next ``rises_at``."""

    def __init__(self) -> None:
        self.cap = self.rises_at = math.inf
        self._evidence = Evidence()
        self.crowds = self._evidence.crowds
        self._caps = self._limit, self._test, self._run = _Limit(), _Test(), _Run()
        self._guessed = False  # whether only a pause speaks for the limit
        self._last_finish = 0.0
        self._usual = 0.0  # seconds in service; 0 until a request has finished
        self._time_outs, self._usual_time_outs = 0, 0.0  # between two finished requests

    def lift(self, now: float, serving: int) -> None:
        """Let time pass."""
        for cap in self._caps:
            cap.lift(now, serving)
        self._settle()

    def give_way(self, admitted: float, now: float) -> None:
        """The gate is about to refuse a request, and last ``admitted`` one at that time."""
        for cap in self._caps:
            cap.give_way(admitted, now)
        self._settle()

    def finished(self, latency: float, now: float) -> None:
        """A request has finished."""
        usual = self._usual or latency
        most = _STUCK * usual  # One download must not make the usual time long.
        self._usual = usual + ((latency if latency < most else most) - usual) / _MEMORY
        self._last_finish = now
        if self._time_outs or self._usual_time_outs:
            self._usual_time_outs += (self._time_outs - self._usual_time_outs) / _MEMORY
            self._time_outs = 0
        if self.cap < math.inf:
            for cap in self._caps:
                cap.finished(now)
            self._settle()

    def is_overdue(self, latency: float) -> bool:
        """Whether a request has been in service for longer than those that finish."""
        return latency > self._usual > 0

    def is_stuck(self, admitted: float, now: float) -> bool:
        """Whether a request has been in service for so long that nobody should wait for it.

        While none finishes, each takes twice as long, so that a server that hangs is not flooded.
        """
        unanswered = admitted - self._last_finish if self._usual else 0.0
        return now - admitted > max(_STUCK * self._usual or _STUCK_SECONDS, unanswered)

    def too_many(self, refusal: Refusal) -> bool:
        """The server has refused a request. Tell whether that is a stray."""
        verdict, limit = self._evidence.refused(refusal.number, refusal.admissions), self._limit
        known = limit.is_at(verdict.crowd) or self._run.is_at(verdict.crowd)
        doubt = limit.CHANCE_AT_A_CAP if known else limit.CHANCE
        level = verdict.crowd if verdict.chance < doubt else 0
        stray = verdict.scattered and not (level or verdict.outage)
        pause = refusal.paused if stray else max(refusal.paused, refusal.asked)
        served = max(verdict.crowd, refusal.serving)
        if level:
            self._guessed = False
        elif pause and served >= (1 - NEAR) * refusal.full_at - 1:
            # More evidence would cost more pauses, and so small a cut costs little.
            level, self._guessed = served, self._guessed or not limit.rests
        elif stray and self._guessed and not pause:
            limit.remove()
        if level:
            limit.meet(level, refusal, verdict.most_served, pause, self._usual)
            self._test.first = max(self._test.first, refusal.admissions)
        self._test.refused(refusal, verdict, self._usual)
        if verdict.outage:
            self._run.refused(refusal, verdict.crowd, self._usual)
        self._settle()
        return stray

    def too_slow(self, time_out: TimeOut) -> None:
        """A request has timed out."""
        self._time_outs += 1
        self._run.timed_out(time_out, self._time_outs, self._usual_time_outs, self._usual)
        self._settle()

    def _settle(self) -> None:
        self.cap = min(cap.level for cap in self._caps)
        self.rises_at = min(cap.rises_at for cap in self._caps)
