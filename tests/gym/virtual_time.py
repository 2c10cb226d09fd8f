"""An event loop whose clock jumps to the next timer, so that no test depends on real time."""

import asyncio
import selectors


class _Jumps(selectors.DefaultSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "every task waits, and no timer is set"
        self.now += timeout
        return super().select(0)


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self.jumps, self.computed = _Jumps(), 0.0
        super().__init__(self.jumps)

    def time(self):
        return self.jumps.now

    def compute(self, seconds):
        """Let time pass as if a callback held the loop."""
        self.jumps.now += seconds
        self.computed += seconds

    def busy_time(self):
        return self.computed

    def step(self):
        """Run the callbacks that are ready, but none that they schedule."""
        self.call_soon(self.stop)
        self.run_forever()


def run(coroutine):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(coroutine)


def now():
    return asyncio.get_running_loop().time()
