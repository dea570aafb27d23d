"""Opening a report in headless Chromium, with no network."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

_PROBE = """<iframe src="{name}" style="width:{width}px;height:800px;border:0"></iframe><pre></pre><script>
onload = () => {{
  const frame = frames[0], page = frame.document, all = query => [...page.querySelectorAll(query)];
  const shown = query => all(query).filter(item => item.getBoundingClientRect().width);
  document.querySelector("pre").textContent = JSON.stringify({{
    title: page.title,
    text: page.body.innerText,
    figures: shown("svg text").map(item => item.textContent),
    smallest: Math.min(...shown("svg text").map(item => parseFloat(frame.getComputedStyle(item).fontSize)
      * Math.hypot(item.getScreenCTM().a, item.getScreenCTM().b))),
    tags: [...new Set(all("*").map(item => item.localName))],
    links: all("*").flatMap(item => [...item.attributes].filter(a => /(src|href)$/.test(a.name)).map(a => a.value)),
    requests: frame.performance.getEntriesByType("resource").map(entry => entry.name),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  }});
}};
</script>"""
_QUIET = (
    "--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking", "--disable-component-update",
    "--disable-default-apps", "--disable-extensions", "--disable-sync", "--no-pings",
    "--host-resolver-rules=MAP * ~NOTFOUND",
)  # fmt: skip


def chromium(path, *arguments):
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None:
        pytest.skip("Chromium is not installed")
    own = [f"--user-data-dir={path.parent / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    command = [program, *_QUIET, *own, *arguments, path.as_uri()]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=180, check=True).stdout


def seen(report, width):
    """What a reader sees in a window of this many pixels."""
    probe = report.with_name("probe.html")
    probe.write_text(_PROBE.format(name=report.name, width=width))
    page = chromium(probe, "--allow-file-access-from-files", "--dump-dom")
    return json.loads(html.unescape(re.search("<pre>(.*?)</pre>", page, re.DOTALL)[1]))
