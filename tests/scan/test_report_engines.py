"""The report in Firefox and in WebKit. They need no driver: a page of ours runs the checks and posts their faults."""

import json
import os
import queue
import shutil
import signal
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet")]
CHECKS = {name: (Path(__file__).parent / f"{name}.js").read_text() for name in ("layout", "links")}
PAGE = """<!doctype html><body><script type="module">
const { checks, reports } = await (await fetch("job.json")).json();
const faults = [];
for (const { name, width, facts } of reports) {
  const frame = Object.assign(document.createElement("iframe"), { src: `${name}.html`, width, height: 700 });
  await new Promise((loaded) => { frame.onload = loaded; document.body.replaceChildren(frame); });
  const [page, found] = [frame.contentWindow, []];
  page.addEventListener("error", ({ message }) => found.push(message));
  try {
    found.push(...await page.eval(checks.links)(facts), ...page.eval(checks.layout)());
    const picture = await page.eval("pictureOf(document.getElementById('pca-figure'))");
    const pixels = picture.getContext("2d").getImageData(0, picture.height - 400, picture.width, 400).data;
    if (pixels.every((each) => each === 255)) found.push("the saved picture is blank");
    page.dispatchEvent(new Event("beforeprint"));
    found.push(...(width > 390 ? page.eval(checks.layout)() : []));
  } catch (error) {
    found.push(String(error));
  }
  faults.push(...found.map((fault) => `${name}: ${fault}`));
}
fetch("faults", { method: "POST", body: JSON.stringify(faults) });
</script>"""


def firefox(folder):
    program = shutil.which("firefox-esr") or shutil.which("firefox")
    (folder / "user.js").write_text('user_pref("network.dns.disabled", true);')  # it would call its makers
    return program and [program, "--headless", "--no-remote", "--profile", folder]


def webkit(_):
    program = next(Path("/usr/lib").glob("*/webkit2gtk-*/MiniBrowser"), None)
    return program and shutil.which("xvfb-run") and ["xvfb-run", "--auto-servernum", program]


class Handler(SimpleHTTPRequestHandler):
    def do_POST(self):
        self.server.posted.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.send_response(204)
        self.end_headers()


@pytest.mark.parametrize("engine", [firefox, webkit])
def test_the_layout_the_links_and_saving_hold_in_another_engine(engine, report, tmp_path):
    if not (command := engine(tmp_path)):
        pytest.skip(f"needs {engine.__name__}")
    widths = [("run", 1280), ("counts", 390), ("patients", 390), ("donors", 1280)]
    for name, _ in widths:
        shutil.copy(report(name).path, tmp_path / f"{name}.html")
    reports = [{"name": name, "width": width, "facts": report(name).facts} for name, width in widths]
    (tmp_path / "job.json").write_text(json.dumps({"checks": CHECKS, "reports": reports}))
    (tmp_path / "index.html").write_text(PAGE)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        server.posted = queue.Queue()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/"
        environment = os.environ | {"HOME": str(tmp_path), "WEBKIT_DISABLE_COMPOSITING_MODE": "1"}  # there is no GPU
        with subprocess.Popen([*command, address], env=environment, start_new_session=True) as browser:
            try:
                faults = server.posted.get(timeout=400)
            finally:
                os.killpg(browser.pid, signal.SIGTERM)
                server.shutdown()
    assert faults == []
