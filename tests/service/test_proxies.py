"""A `Client` and the commands among proxies and gateways, all of which are mocks on loopback."""

import os
import threading
from base64 import b64encode
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import httpx
import pytest

import mlenkf
from mlenkf import connection, errors
from mlenkf.proxies import proxy_for
from tests.service.harness import SMALL_JOB, run, serve

PROXY = "http://127.0.0.1:1"  # for tests that send nothing


@contextmanager
def mock_server():
    """Notes its `requests`, and meets each with the next of its `answers`, or else as a service that takes a job."""

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            mock.requests.append(SimpleNamespace(path=self.path, headers=self.headers, body=body))
            status, headers = mock.answers.pop(0) if mock.answers else (202, {})
            self.send_response_only(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(b'{"id": "taken"}' if status == 202 else b"<html>")

        do_GET = do_POST = do_CONNECT = answer

    with HTTPServer(("127.0.0.1", 0), Handler) as mock:
        mock.requests, mock.answers, mock.url = [], [], f"http://127.0.0.1:{mock.server_port}"
        threading.Thread(target=mock.serve_forever, args=[0.01], daemon=True).start()
        yield mock
        mock.shutdown()


@pytest.fixture
def gateway():
    with mock_server() as mock:
        yield mock


@pytest.fixture
def proxy():
    with mock_server() as mock:
        yield mock


@pytest.fixture(autouse=True)
def no_other_proxy_and_short_pauses(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(connection, "_FIRST_PAUSE", 0.001)


def submit(url, api_key="the-key"):
    with mlenkf.Client(url, api_key) as client:
        return client.submit(SMALL_JOB)


@pytest.mark.parametrize("variable", ["http_proxy", "HTTP_PROXY", "ALL_PROXY"])
def test_only_other_hosts_go_through_the_proxy(gateway, proxy, monkeypatch, variable):
    monkeypatch.setenv(variable, proxy.url)
    monkeypatch.setenv("NO_PROXY", "fd00::/8,[::1],10.0.0.0/8")
    for url in (gateway.url, gateway.url.replace("127.0.0.1", "localhost"), "http://service.invalid"):
        assert submit(url) == "taken"
    assert len(gateway.requests) == 2
    assert [request.path for request in proxy.requests] == ["http://service.invalid/jobs"]


@pytest.mark.parametrize(
    "host", ["LOCALHOST", "localhost.", "a.localhost", "127.9.9.9", "127.1", "[::1]", "[::ffff:127.0.0.1]", "0.0.0.0"]
)
def test_every_name_of_this_machine_is_reached_directly(monkeypatch, host):
    monkeypatch.setenv("all_proxy", PROXY)
    assert proxy_for(httpx.URL(f"https://{host}:8000")) is None


@pytest.mark.parametrize(
    ("entry", "direct", "proxied"),
    [
        ("2001:db8::/48", "[2001:db8::5]", "[2001:db8:1::5]"),
        ("[2001:db8::]/48", "[2001:db8::5]", "192.0.2.1"),
        ("2001:db8::5:80", "[2001:db8::5:80]", "[2001:db8::5]"),
        ("[2001:db8::5]:81", "[2001:db8::5]:81", "[2001:db8::5]"),
        ("192.0.2.1/25", "192.0.2.100", "192.0.2.200"),
        ("a.invalid", "b.a.invalid", "ba.invalid"),
        (".A.invalid", "b.a.invalid", "localhost.invalid"),
        ("*.a.invalid", "b.a.invalid", "127.0.0.1.invalid"),
        ("a.invalid:80", "a.invalid", "a.invalid:81"),
        ("http://a.invalid", "a.invalid", "b.invalid"),
    ],
)
def test_no_proxy(monkeypatch, entry, direct, proxied):
    monkeypatch.setenv("http_proxy", PROXY.removeprefix("http://"))
    monkeypatch.setenv("no_proxy", f"<local>, ::/x,,[,{entry}")
    assert [proxy_for(httpx.URL(f"http://{host}")) for host in (direct, proxied)] == [None, PROXY]
    monkeypatch.setenv("no_proxy", f"{entry},*")
    assert proxy_for(httpx.URL(f"http://{proxied}")) is None


@pytest.mark.parametrize("setting", ["ftp://me:secret@127.0.0.1:1", "http://me:secret/x@127.0.0.1:1"])
def test_a_proxy_that_cannot_be_used_is_named_without_its_password(gateway, monkeypatch, setting):
    monkeypatch.setenv("http_proxy", setting)
    assert submit(gateway.url) == "taken"
    with pytest.raises(mlenkf.ServiceError, match="cannot use the proxy in http_proxy") as error:
        submit("http://service.invalid")
    assert "secret" not in str(error.value)


def test_a_tunnel_is_asked_for_again_while_the_proxy_is_busy_and_not_once_it_refuses(proxy, monkeypatch):
    monkeypatch.setenv("https_proxy", proxy.url.replace("://", "://me:secret@"))
    proxy.answers = [(503, {}), (403, {})]
    with pytest.raises(mlenkf.ServiceError, match=rf"through the proxy {proxy.url}\) \(403 Forbidden"):
        submit("https://service.invalid")
    assert [request.headers["Authorization"] for request in proxy.requests] == [None, None]


def test_the_commands_and_the_printed_example_pass_by_the_proxy(proxy, tmp_path):
    variables = {"http_proxy": proxy.url, "NO_PROXY": "fd00::/8", "MLENKF_API_KEYS": "the-key"}
    with serve(tmp_path, "--workers", "0", **variables) as api:
        example = api.wait_for("curl .*")[0].replace("wait=60", "wait=0")
        assert '"queued"' in run("sh", "-c", example, KEY="the-key", **variables).stdout
        assert run("mlenkf", "health", "api", MLENKF_PORT=api.http.base_url.port, **variables).returncode == 0
    assert proxy.requests == []


@pytest.mark.parametrize(
    ("status", "kind", "told"),
    [
        (401, errors.AuthenticationError, "401 Unauthorized.*password in the URL"),
        (403, mlenkf.ServiceError, "403 Forbidden"),
        (407, mlenkf.ServiceError, "407 Proxy Authentication Required.*http_proxy"),
        (431, mlenkf.ServiceError, "431 Request Header Fields Too Large"),
    ],
)
def test_a_gateways_refusal_is_told_as_that(gateway, status, kind, told):
    gateway.answers = [(status, {})]
    with pytest.raises(kind, match=f"a proxy or gateway .* refused .*{told}"):
        submit(gateway.url)
    assert len(gateway.requests) == 1


def test_timeouts_are_retried_and_redirects_within_the_origin_are_followed(gateway):
    with_password = gateway.url.replace("://", "://other:password@")
    gateway.answers = [(408, {}), (524, {}), (308, {"Location": "/a/jobs"}), (307, {"Location": f"{with_password}/b"})]
    assert submit(gateway.url) == "taken"
    assert [request.path for request in gateway.requests] == ["/jobs", "/jobs", "/jobs", "/a/jobs", "/b"]
    assert {request.headers["Authorization"] for request in gateway.requests} == {"Bearer the-key"}
    assert len({request.headers["Idempotency-Key"] for request in gateway.requests}) == 1
    assert gateway.requests[-1].body == gateway.requests[2].body != b""


@pytest.mark.parametrize("status", [301, 302, 307, 308])
def test_a_redirect_to_another_origin_is_told_and_not_followed(gateway, proxy, status):
    for target in (proxy.url, gateway.url.replace("http:", "https:")):
        gateway.answers = [(status, {"Location": f"{target}/jobs?token=secret"})]
        with pytest.raises(mlenkf.ServiceError, match=rf"redirected \({status} .* to {target}/jobs, "):
            submit(gateway.url)
    assert proxy.requests == []


def test_a_circle_of_redirects_ends(gateway):
    gateway.answers = [(308, {"Location": "/jobs"})] * 10
    with pytest.raises(mlenkf.ServiceError, match="redirected"):
        submit(gateway.url)


def test_a_password_in_the_url_goes_beside_the_key_and_into_no_log(gateway, caplog):
    caplog.set_level("DEBUG")
    submit(gateway.url.replace("://", "://me:secret%2F@"))
    headers = gateway.requests[0].headers
    assert (headers["Authorization"], headers["X-API-Key"]) == (f"Basic {b64encode(b'me:secret/').decode()}", "the-key")
    assert gateway.url in caplog.text
    assert "secret" not in caplog.text


@pytest.mark.parametrize("mark", "/?#")
def test_a_password_that_is_not_escaped_is_in_no_message(gateway, mark):
    gateway.answers = [(503, {"Retry-After": "100"})]
    for url in (f"http://me:secret{mark}secret@127.0.0.1:1", f"{gateway.url}{mark}secret@127.0.0.1:1"):
        with pytest.raises(mlenkf.ServiceError) as error:
            submit(url)
        assert "secret" not in repr(error.value)
