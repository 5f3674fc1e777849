"""A barcode scanner, and a person's fingers, on a page in Chromium.

Each key carries the time at which it was pressed, as a real keyboard's does. So delays are exact however busy this
computer is, and nobody waits for them.
"""

import time

ENDINGS = {
    "Enter": ["Enter"],
    "Tab": ["Tab"],
    "CR LF": ["Enter", "Control+j"],
    "Enter twice": ["Enter", "Enter"],
    "Tab and Enter": ["Tab", "Enter"],
    "none": [],
}
_KEYS = {
    "Enter": {"key": "Enter", "text": "\r", "windowsVirtualKeyCode": 13},
    "Tab": {"key": "Tab", "windowsVirtualKeyCode": 9},
    "Control+j": {"key": "j", "modifiers": 2},
}


class Scanner:
    def __init__(self, page):
        self.page, self._session, self._now_s = page, page.context.new_cdp_session(page), 0.0

    def press(self, key, after_ms):
        self._now_s += after_ms / 1e3
        event = _KEYS.get(key, {"key": key, "text": key})
        self._session.send("Input.dispatchKeyEvent", {"type": "keyDown", "timestamp": self._now_s, **event})

    def scan(self, text, ending="Enter", key_ms=5, after_ms=None):
        """`after_ms` is the time since the last key. Without it, the scan stands well apart."""
        if after_ms is None:
            self._now_s, after_ms = max(self._now_s, time.time()), 2500
        for number, key in enumerate([*text, *ENDINGS[ending]]):
            self.press(key, key_ms if number else after_ms)

    def type(self, text, ending="none"):
        self.scan(text, ending, key_ms=150)

    def scan_across_a_reload(self, text, cut, ending):
        """The page is ready for only the end of the scan."""
        self.page.reload()
        self.page.wait_for_selector("body:not(.offline) #scan:not([hidden])")
        loaded = "performance.timeOrigin + performance.getEntriesByType('navigation')[0].domInteractive"
        self._now_s = self.page.evaluate(loaded) / 1e3
        self.scan(text[cut:], ending, after_ms=5)
