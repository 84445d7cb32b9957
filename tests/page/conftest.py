"""Chromium, driven as a user would through the DevTools protocol on a pair of pipes."""

import json
import os
import select
import shutil
import subprocess

import pytest

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --remote-debugging-pipe --window-size=1000,800"
)
READY = """new Promise(function check(done) {
    const status = document.getElementById("status");
    if (status.hidden || status.textContent.includes("Error")) done(status.hidden || status.textContent);
    else setTimeout(check, 20, done);
})"""


class Browser:
    def __init__(self, process):
        self.process, self.unread, self.events, self.session = process, b"", [], {}
        target = self.send("Target.createTarget", url="about:blank")
        self.session = self.send("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.send(f"{domain}.enable")

    def receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], 120)[0], "Chromium does not answer"
            assert (more := os.read(self.process.stdout.fileno(), 2**20)), "Chromium has ended"
            self.unread += more
        message, _, self.unread = self.unread.partition(b"\0")
        self.events.append(json.loads(message))
        return self.events[-1]

    def send(self, method, **params):
        self.process.stdin.write(
            json.dumps({"id": 1, "method": method, "params": params} | self.session).encode() + b"\0"
        )
        self.process.stdin.flush()
        while "id" not in (message := self.receive()):
            pass
        assert "result" in message, message
        return message["result"]

    def seen(self, method):
        return [each["params"] for each in self.events if each.get("method") == method]

    def run(self, script):
        answer = self.send("Runtime.evaluate", expression=script, awaitPromise=True, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        assert not self.seen("Runtime.exceptionThrown")
        assert not [each for each in self.seen("Log.entryAdded") if each["entry"]["level"] == "error"]
        return answer["result"].get("value")

    def open(self, path, start=""):
        self.events.clear()
        self.send("Page.navigate", url=f"{path.resolve().as_uri()}#{start}")
        while not self.seen("Page.loadEventFired"):
            self.receive()
        assert self.run(READY) is True

    def texts(self, selector):
        return self.run(f"[...document.querySelectorAll({json.dumps(selector)})].map(each => each.innerText)")

    def table(self, name):
        """Name → number, NaN for a dash."""
        texts = [each.split("\n")[0].replace(" ", "") for each in self.texts(f"#{name} td:last-child")]
        numbers = [complex(each.replace("i", "j").replace("–", "nan")) for each in texts]
        return dict(zip(self.texts(f"#{name} th"), [z if z.imag else z.real for z in numbers], strict=True))

    def slide(self, name, share):
        """Move a slider, and return the value that it then shows."""
        return self.run(f"""{{
            const [number, range] = document.querySelectorAll('input[aria-label="{name}"]');
            range.value = {share} * range.max;
            range.dispatchEvent(new Event("input"));
            number.valueAsNumber;
        }}""")

    def point(self, across, down):
        """Move the mouse to these shares of the canvas, and read what stands at the pointer."""
        box = self.run("picture.getBoundingClientRect().toJSON()")
        x, y = box["x"] + across * box["width"], box["y"] + down * box["height"]
        self.send("Input.dispatchMouseEvent", type="mouseMoved", x=x, y=y)
        return self.table("pointer")

    def colour(self):
        """That of the picture under the pointer's marker."""
        return self.run("""{
            const [x, y] = marker.style.translate.split(" ").map(each => parseFloat(each) * devicePixelRatio);
            [...picture.getContext("2d").getImageData(x, y, 1, 1).data.slice(0, 3)];
        }""")


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    if os.name != "posix" or not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium on PATH")
    flags = [*FLAGS.split(), f"--user-data-dir={tmp_path_factory.mktemp('chromium')}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)  # it does not start as root otherwise
    on_pipes = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", chromium, *flags]
    with subprocess.Popen(on_pipes, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield Browser(process)
        finally:
            process.terminate()
