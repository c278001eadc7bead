"""Priors by their id on the Hugging Face Hub, through its client and a server that mimics it."""

import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import huggingface_hub.constants
import pytest

from lightning_vrld import InputError, load_prior
from tests.prior_files import write_pipeline

COMMIT = "a" * 40


class Hub(BaseHTTPRequestHandler):
    """Serves the folder `served` as the model lab/prior."""

    def do_GET(self):
        path, files = urlsplit(self.path).path, sorted(Path("served").rglob("*.*"))
        names = {file.relative_to("served").as_posix(): file.read_bytes() for file in files}
        self.server.asked.append(path)
        if "/lab/prior" not in path:
            return self.send_error(404)
        if "/tree/" in path:
            entries = [
                {
                    "type": "file",
                    "path": name,
                    "size": len(data),
                    "oid": hashlib.sha1(data).hexdigest(),
                }
                for name, data in names.items()
            ]
            body = json.dumps(entries).encode()
        elif path.startswith("/api/"):
            siblings = [{"rfilename": name} for name in names]
            body = json.dumps({"id": "lab/prior", "sha": COMMIT, "siblings": siblings}).encode()
        else:
            body = names[path.split("/", 5)[-1]]
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", hashlib.sha1(body).hexdigest())
        self.send_header("X-Repo-Commit", COMMIT)
        self.end_headers()
        return self.wfile.write(body if self.command == "GET" else b"")

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(monkeypatch, tmp_path):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Hub)
    server.asked = []
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    address = f"http://127.0.0.1:{server.server_port}"
    settings = {
        "HF_HUB_CACHE": str(tmp_path / "cache"),
        "ENDPOINT": address,
        "HUGGINGFACE_CO_URL_TEMPLATE": address + "/{repo_id}/resolve/{revision}/{filename}",
    }
    for name, value in settings.items():
        monkeypatch.setattr(huggingface_hub.constants, name, value)
    yield server
    server.shutdown()
    server.server_close()


def test_a_model_is_fetched_without_its_pickles_and_then_needs_no_network(hub):
    write_pipeline("served")
    Path("served/unet/diffusion_pytorch_model.bin").write_text("a pickle")
    assert load_prior("lab/prior").digest() == load_prior("served").digest()
    assert not [path for path in hub.asked if path.endswith(".bin")]
    hub.shutdown()
    hub.server_close()
    assert load_prior("lab/prior").digest() == load_prior("served").digest()
    with pytest.raises(InputError, match=r"^model\.prior: lab/other .* could not be reached.*\.$"):
        load_prior("lab/other")


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("lab/other", {}, "has no such model"),
        ("lab/prior", {"saving": {"safe_serialization": False}}, "pickles are not fetched"),
        ("lab/prior", {"num_class_embeds": 4}, "conditional"),
    ],
)
def test_what_cannot_be_used_is_refused_in_a_line_before_any_weights_come(
    hub, name, options, words
):
    write_pipeline("served", **options)
    with pytest.raises(InputError, match=rf"^model\.prior: .*{words}.*\.$"):
        load_prior(name)
    assert not [path for path in hub.asked if "diffusion_pytorch_model" in path]


@pytest.mark.parametrize("name", ["runs/scroe", "./lab/prior", "lab/last.ckpt", "a/b/c", "/lab/x"])
def test_a_mistyped_path_is_not_sent_out(hub, name):
    Path("runs").mkdir()
    with pytest.raises(InputError, match="neither a file nor a bundled prior"):
        load_prior(name)
    assert hub.asked == []
