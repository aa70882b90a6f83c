"""Headless Chromium, for the tests that read a report as a person does."""

import contextlib
import os
import shutil

from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
DRIVER = shutil.which("chromedriver")

# Without most of these, Chromium calls its maker's servers.
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1200,1000"
)


@contextlib.contextmanager
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):  # Root has no sandbox.
        options.add_argument(flag)
    # With a driver named, Selenium downloads none.
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as browser:
        yield browser


def visit(browser, page):
    """Open a report, and wait until its pictures are drawn."""
    browser.get(page.resolve().as_uri())
    errors = []

    def settled(_):
        drawn = browser.execute_script("return document.body.dataset.drawn")
        errors.extend(browser.get_log("browser"))
        return drawn or errors

    WebDriverWait(browser, 120, 0.05).until(settled)
    assert not errors, errors
