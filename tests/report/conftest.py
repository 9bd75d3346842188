"""Headless Chromium, driven through its DevTools pipe with real mouse events."""

import base64
import contextlib
import io
import itertools
import json
import os
import select
import shutil
import subprocess
import time

import numpy as np
import pytest
from matplotlib.image import imread

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-extensions",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--remote-debugging-pipe",
]
PATIENCE = 60


class Browser:
    def __init__(self, process):
        self.process, self.unread, self.numbers = process, b"", itertools.count(1)
        self.session, self.events = {}, []
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Runtime", "Network"):
            self.call(f"{domain}.enable")
        size = {"width": 800, "height": 520, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def call(self, method, **params):
        request = {"id": next(self.numbers), "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(request).encode() + b"\0")
        self.process.stdin.flush()
        while True:
            while b"\0" not in self.unread:
                assert select.select([self.process.stdout], [], [], PATIENCE)[0], "Chromium hangs"
                more = self.process.stdout.read1()
                assert more, "Chromium has quit"
                self.unread += more
            text, self.unread = self.unread.split(b"\0", 1)
            if (reply := json.loads(text)).get("id") == request["id"]:
                assert "error" not in reply, reply
                return reply["result"]
            self.events.append(reply)

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def value(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def text(self, selector):
        return self.value(f"document.querySelector('{selector}').textContent")

    def wait(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline, self.seen("Runtime.exceptionThrown")
            time.sleep(0.05)

    def open(self, url):
        self.events.clear()
        self.call("Page.navigate", url=url)
        self.wait(lambda: self.value("document.readyState + location.href") == f"complete{url}")

    def drag(self, selector, along=0.5, by=(0, 0)):
        """Press at a share of the element's width, move `by` pixels, and release."""
        box = self.value(f"document.querySelector('{selector}').getBoundingClientRect().toJSON()")
        start = np.array([box["x"] + along * box["width"], box["y"] + box["height"] / 2])
        for kind, (x, y) in (("Pressed", start), ("Moved", start + by), ("Released", start + by)):
            event = {"type": f"mouse{kind}", "x": x, "y": y, "button": "left", "clickCount": 1}
            self.call("Input.dispatchMouseEvent", **event)

    def spot(self, colour):
        """The mean place of a colour, in pixels right of and above the canvas's middle."""
        png = base64.b64decode(self.value("document.querySelector('canvas').toDataURL()")[22:])
        image = np.round(255 * imread(io.BytesIO(png)))
        image[:, :100] = 0  # The legend and the compass.
        rows, columns = np.nonzero((image == [*bytes.fromhex(colour), 255]).all(axis=-1))
        if not len(rows):
            return None
        return np.array([columns.mean() - image.shape[1] / 2, image.shape[0] / 2 - rows.mean()])


@contextlib.contextmanager
def chromium(profile):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if program is None or os.name != "posix":
        pytest.skip("needs Chromium on PATH, and a POSIX shell to start it")
    flags = [*FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
    # The pipe is descriptors 3 and 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", program, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield Browser(process)
        finally:
            process.terminate()


@pytest.fixture(scope="session")
def running_browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as browser:
        yield browser


@pytest.fixture
def browser(running_browser):
    yield running_browser
    errors = running_browser.seen("Runtime.exceptionThrown")
    running_browser.open("about:blank")
    assert errors == []
