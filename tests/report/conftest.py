import shutil

import pytest

FLAGS = ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture
def tab():
    """A page in a real browser. Any error in its script fails the test."""
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        page, errors = driver.chromium.launch(executable_path=path, args=FLAGS).new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        assert not errors
