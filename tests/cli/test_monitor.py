"""The monitor, in real headless Chromium and over plain HTTP."""

import http.client
import shutil
import socket
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from types import SimpleNamespace

import pytest

from levitangle.cli.monitor import MonitorPage
from levitangle.cli.monitor.feed import Feed
from levitangle.hardware import Client
from support.designs import designed
from support.live import ERRORS, served

MARKUP = '<img src=x onerror="document.title=1"><b id=injected>'
OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@contextmanager
def monitoring(client):
    with MonitorPage(client) as page:
        threading.Thread(target=page.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield page
        finally:
            page.shutdown()


@pytest.fixture
def tab():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("no Chromium on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=OFFLINE)
        page = browser.new_page(viewport={"width": 1400, "height": 860}, reduced_motion="reduce")
        page.set_default_timeout(120_000)
        yield page
        browser.close()


def test_a_session_in_a_browser(tab, tmp_path):
    def reach(state):
        tab.wait_for_selector(f'body[data-state="{state}"] #state:text-is("{state}")')

    requested, errors, tables = [], [], designed()
    tab.on("request", lambda request: requested.append(request.url))
    tab.on("pageerror", lambda error: errors.append(error))
    with (
        served(replace(tables, lab=replace(tables.lab, name=MARKUP)), tmp_path) as live,
        monitoring(live.client) as page,
    ):
        tab.goto(page.url)
        reach("idle")
        assert tab.inner_text("#lab") == MARKUP
        assert MARKUP in tab.inner_text("#events")
        assert tab.query_selector("#injected") is None

        tab.click("#cool")
        reach("cooling")
        tab.click("#entangle")
        reach("entangling")
        tab.wait_for_selector('#predicted:text("+0.145")')
        mean, error = tab.locator("#mean, #mean-error").all_inner_texts()  # of one frame
        assert float(mean) == pytest.approx(0.145, abs=ERRORS * float(error[1:]))
        for plot in ("by-phase", "photocurrent", "innovation", "history"):
            tab.wait_for_selector(f"#{plot}:not([data-empty]) .scatterlayer .trace", state="attached")
        ellipse = tab.locator("#modes .inferred").last
        angle = ellipse.get_attribute("transform")
        tab.fill("#phase", "0.5")
        assert ellipse.get_attribute("transform") != angle
        assert 10 < int(tab.locator("#headroom output").first.inner_text()[:-1]) < 70
        tab.screenshot(path=tmp_path / "entangling.png")

        live.client.inject("blocked-detector", 2)
        reach("tripped")
        assert "detector 2 fell far below its predicted noise" in tab.inner_text("#trip")
        assert (tab.inner_text("#mean"), tab.is_disabled("#entangle")) == ("–", True)
        tab.screenshot(path=tmp_path / "tripped.png")
        tab.click("#stop")
        reach("idle")
        assert live.client.status()["state"] == "idle"

        live.server.shut_down()
        reach("no data")
        tab.wait_for_selector('#stale:has-text("the last known state was idle")')
        assert tab.locator("main").evaluate("main => getComputedStyle(main).opacity") == "0.4"
        tab.screenshot(path=tmp_path / "stale.png")
    assert not errors
    assert all(url.startswith(page.url) for url in requested)


def test_another_site_cannot_press_the_buttons(tmp_path):
    def ask(method, path, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", page.server_port, timeout=30)
        connection.request(method, path, headers=headers)
        with connection.getresponse() as response:
            return response

    with served(designed(), tmp_path) as live, monitoring(live.client) as page:
        own, rebound = page.url[:-1], f"other.invalid:{page.server_port}"
        for headers in (
            {},
            {"Origin": "null"},
            {"Origin": f"{own}0"},
            {"Host": rebound, "Origin": f"http://{rebound}"},
        ):
            assert ask("POST", "/cool", **headers).status == 403
        assert ask("GET", "/now", Host=rebound).status == 403
        for method, path in (("GET", "/cool"), ("GET", "/../page.py"), ("POST", "/record")):
            assert ask(method, path, Origin=own).status == 404
        assert "frame-ancestors 'none'" in ask("GET", "/").headers["Content-Security-Policy"]
        assert live.client.status()["state"] == "idle"
        assert ask("POST", "/cool", Origin=own).status == 200
        assert live.client.status()["state"] == "cooling"


def test_json_gives_the_address_and_the_state_or_null_without_a_server(command, tmp_path, monkeypatch):
    monkeypatch.setattr(MonitorPage, "serve_forever", lambda page: None)
    with served(designed(), tmp_path) as live:
        live.client.cool()
        printed = command("monitor", "--port", live.port, "--json").json
    assert (printed["state"], printed["url"].startswith("http://127.0.0.1:")) == ("cooling", True)
    monkeypatch.setattr("levitangle.cli.live.Client", partial(Client, wait=0.1))
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        assert command("monitor", "--port", unused.getsockname()[1], "--json").json["state"] is None


def test_a_days_history_stays_short_and_keeps_its_trip():
    feed = Feed(SimpleNamespace(telemetry=lambda: time.sleep(0.05) or ()))
    feed.close()
    for second in range(0, 86_400, 7):
        feed.remember(second, "tripped" if second == 1001 else "entangling", 0.1, 0.01)
    times = [point[0] for point in feed.history]
    assert (len(times) <= 1200, times[0], times[-1], times == sorted(times)) == (True, 0, 86_394, True)
    assert [1001, "tripped", 0.1, 0.01] in feed.history
    assert max(after - before for before, after in pairwise(times)) < 600
