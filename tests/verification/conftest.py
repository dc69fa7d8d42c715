import shutil

import pytest

import hpcda
from fixtures.made_up import MadeUp


@pytest.fixture(scope="session")
def sound(tmp_path_factory):
    """A calibrated campaign with land and a cycle with no observations, reported. Do not change."""
    folder = MadeUp(idle=(2,)).write(tmp_path_factory.mktemp("made-up") / "sound")
    hpcda.report(folder)
    return folder


@pytest.fixture
def no_figures(monkeypatch):
    """Builds every figure but does not render it, which is most of a small report's time."""
    names = []
    for module in ("comparison", "printing"):
        monkeypatch.setattr(f"hpcda.verification.{module}.save", lambda *a: names.append(a[-1]))
    return names


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("needs chromium on the PATH: apt-get install chromium")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a lone copy of a page. Its console must stay empty, and it must request nothing."""
    context, faults = browser.new_context(offline=True), []

    def open_page(path):
        address, page = shutil.copy(path, tmp_path / "alone.html").as_uri(), context.new_page()
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: request.url == address or faults.append(request.url))
        page.goto(address)
        page.wait_for_selector("body[data-ready]", timeout=60_000)
        return page

    yield open_page
    context.close()
    assert faults == []
