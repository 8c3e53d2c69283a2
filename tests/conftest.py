import faulthandler
import os
import signal
import socketserver
import threading
from pathlib import Path

import pytest
from cochannel.coordinator.hosts.ray_session import ray_session
from cochannel.core.kernel_loading import always_use_kernels
from sampling import covering_sample

os.environ.pop("RAY_ADDRESS", None)  # or the tests would join a developer's own cluster
always_use_kernels()  # Otherwise a test's rounding would depend on the tests before it.
QUICK_CASES = 2  # of each parametrised test


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="a sample that takes about a minute")
    parser.addoption("--all", action="store_true", help="every case, and the `exhaustive` tests")


def pytest_configure(config):
    """Under scripts/deadline, SIGUSR1 makes this process write the stacks of all its threads."""
    folder = os.environ.get("COCHANNEL_TEST_STACKS")
    if folder is None or not hasattr(faulthandler, "register"):
        return
    role = getattr(config, "workerinput", {}).get("workerid", "controller")
    # The file stays open until the process ends, since it can also hang on its way out.
    file = os.open(Path(folder, f"{role}-{os.getpid()}"), os.O_WRONLY | os.O_CREAT)
    faulthandler.register(signal.SIGUSR1, file, all_threads=True)


def _sampled(items):
    """Of a test that is marked `sampled`, only the cases of its covering sample."""
    by_test = {}
    for item in items:
        if item.get_closest_marker("sampled"):
            by_test.setdefault((item.path, item.originalname), []).append(item)
    left_out = set()
    for cases in by_test.values():
        mark = cases[0].get_closest_marker("sampled")
        parameters = [case.callspec.params for case in cases]
        chosen = covering_sample(parameters, *mark.args, **mark.kwargs)
        left_out |= {case for index, case in enumerate(cases) if index not in chosen}
    return [item for item in items if item not in left_out]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """The quick tier leaves out Ray and what is marked slow, and thins out the rest."""
    for item in items:  # one worker starts a module's Ray
        if "ray_running" in item.fixturenames and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
        if item.get_closest_marker("cluster"):
            item.add_marker(pytest.mark.timeout(1800))
    if "cluster" not in config.getoption("markexpr"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("cluster")])
        items[:] = [item for item in items if not item.get_closest_marker("cluster")]
    if not config.getoption("--all"):
        kept = [item for item in _sampled(items) if not item.get_closest_marker("exhaustive")]
        config.hook.pytest_deselected(items=list(set(items) - set(kept)))
        items[:] = kept
    if not config.getoption("--quick"):
        return
    by_test = {}
    for item in items:
        if not (item.get_closest_marker("slow") or "ray_running" in item.fixturenames):
            by_test.setdefault((item.path, item.originalname), []).append(item)
    kept = [item for cases in by_test.values() for item in cases[:: -(-len(cases) // QUICK_CASES)]]
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = kept


class Recorder(socketserver.StreamRequestHandler):
    def handle(self):
        self.server.requests.append(self.rfile.readline().decode(errors="replace").strip())
        self.wfile.write(b"HTTP/1.1 502 Bad Gateway\r\nContent-Length: 0\r\n\r\n")


@pytest.fixture(scope="session", autouse=True)
def proxy():
    """All HTTP from the tests goes to this mock, so even a failing one reaches no other host."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Recorder) as server:
        server.requests = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        for name in ("http_proxy", "https_proxy", "no_proxy"):
            value = "" if name == "no_proxy" else f"http://127.0.0.1:{server.server_address[1]}"
            os.environ[name] = os.environ[name.upper()] = value
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def ray_running():
    """One embedded Ray for a module. Runs use it as they would a Ray that their caller started."""
    with ray_session(None):
        yield


@pytest.fixture(autouse=True)
def nothing_asks_the_outside(proxy):
    yield
    asked, proxy.requests[:] = list(proxy.requests), []
    assert [request for request in asked if "//127.0.0.1:" not in request] == []
