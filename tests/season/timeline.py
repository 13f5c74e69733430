"""Virtual time, which jumps from one event to the next."""

import heapq
import itertools


class Timeline:
    """An event may take time itself, by adding to `now_s`. The next ones are then a little late."""

    def __init__(self):
        self.now_s = 0.0
        self._events = []
        self._serials = itertools.count()

    def at(self, time_s, action, *arguments):
        heapq.heappush(self._events, (time_s, next(self._serials), action, arguments))

    def after(self, delay_s, action, *arguments):
        self.at(self.now_s + delay_s, action, *arguments)

    def run_until(self, end_s):
        while self._events and self._events[0][0] <= end_s:
            time_s, _, action, arguments = heapq.heappop(self._events)
            self.now_s = max(self.now_s, time_s)
            action(*arguments)
        self.now_s = max(self.now_s, end_s)
