"""A live 3D page, served to this computer only."""

import contextlib
import json
import socketserver
import threading
from collections.abc import Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .scene import name_list, scene_page

_HOST = "127.0.0.1"


class LiveView:
    """Serves a page that shows the newest orientation of one or more sensors.

        with LiveView() as view:
            print(view.url)
            for t, quat in estimates:
                view.show(t, quat)

    It listens on 127.0.0.1 only, at `port` or else at a free one. `names` label the sensors.
    `bones`, (S, 3), draws each as a rod in that direction of its own frame, and not as a box.
    """

    def __init__(
        self,
        *,
        title: str = "Live view",
        names: str | Sequence[str] | None = None,
        port: int = 0,
        bones: ArrayLike | None = None,
    ) -> None:
        if not 0 <= port <= 65535:
            raise ValueError(f"the port must be between 0 and 65535, not {port}")
        rods = np.zeros((0, 3)) if bones is None else np.asarray(bones, float)
        if rods.shape[1:] != (3,) or not np.isfinite(rods).all():
            raise ValueError(f"bones must be three finite numbers for each sensor, not {bones!r}")
        scene = {"names": name_list(names), "bones": rods.tolist()}
        self._page = scene_page(title, "live.js", scene)
        self._port = port
        self._server: _Server | None = None

    def __enter__(self) -> Self:
        if self._server is not None:
            raise RuntimeError("this live view is already open")
        try:
            server = _Server((_HOST, self._port), _Handler)
        except OSError as error:
            reason = f"cannot serve the live view on port {self._port} ({error.strerror})"
            raise OSError(error.errno, reason) from None
        server.page = self._page.encode(errors="replace")
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        self._server = server
        return self

    def __exit__(self, *_: object) -> None:
        server, self._server = self._open(), None
        server.shutdown()
        server.server_close()

    @property
    def url(self) -> str:
        """The address to open in a browser."""
        return f"http://{_HOST}:{self._open().server_address[1]}/"

    def show(self, t: ArrayLike, quat: ArrayLike) -> None:
        """Show `quat`, (4,) or (S, 4), as w, x, y, z at time `t`. It never waits for a browser.

        Given N times and a row of `quat` for each, it shows the last.
        """
        time, turns = np.array(t, float), np.array(quat, float)
        one = turns.shape[time.ndim :]
        rows_match = time.ndim <= 1 and turns.shape[: time.ndim] == time.shape
        if not rows_match or len(one) not in (1, 2) or one[-1] != 4:
            raise ValueError(
                "quat must be (4,) or (sensors, 4) for each time, "
                f"but t has shape {time.shape} and quat {turns.shape}"
            )
        if time.size:
            self._open().newest = (time[-1], turns[-1]) if time.ndim else (time, turns)

    def _open(self) -> "_Server":
        if self._server is None:
            raise RuntimeError("the live view is not open; use it as `with LiveView() as view:`")
        return self._server


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = True
    page = b""
    newest: tuple[np.ndarray, np.ndarray] | None = None


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 5

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):  # A closed tab is no error.
            super().handle()

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        # Another site could otherwise read the motion by pointing its own name at this computer.
        if self.headers.get("Host", "").partition(":")[0].lower() not in (_HOST, "localhost"):
            self.send_error(HTTPStatus.FORBIDDEN, f"Open this page at {_HOST}")
        elif path == "/":
            self._send("text/html; charset=utf-8", self.server.page)
        elif path == "/state":
            self._send("application/json", json.dumps(self._state()).encode())
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _state(self) -> dict[str, Any] | None:
        if (newest := self.server.newest) is None:
            return None
        t, quat = (np.where(np.isfinite(part), part, np.array(None)) for part in newest)
        return {"t": t.item(), "quat": quat.reshape(-1, 4).tolist()}

    def _send(self, kind: str, body: bytes) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        """Keep standard error for the command's own messages."""
