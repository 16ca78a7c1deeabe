"""Turns away what a foreign page or name sends, and whoever lacks a token that is asked for."""

import ipaddress
import os
import secrets
import socket
from typing import Any

from starlette.requests import HTTPConnection
from starlette.responses import PlainTextResponse, RedirectResponse

from llrf_emulator.wire.access import Access

HOSTS_VARIABLE = "LLRF_PAGE_HOSTS"
_HEADERS = [
    (b"x-frame-options", b"DENY"),
    (b"referrer-policy", b"same-origin"),
    (b"x-content-type-options", b"nosniff"),
]


class Guard:
    def __init__(self, app: Any, access: Access) -> None:
        self._app, self._access = app, access
        self._is_local = ipaddress.ip_address(access.bind).is_loopback
        self._names = {"localhost", *os.environ.get(HOSTS_VARIABLE, "").lower().split()}
        if not self._is_local:
            self._names.add(socket.gethostname().lower())

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        async def send_with_headers(message: Any) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_HEADERS]
            await send(message)

        response = None if scope["type"] == "lifespan" else self._instead(HTTPConnection(scope))
        if response is None:
            await self._app(scope, receive, send_with_headers)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            await response(scope, receive, send)

    def _instead(self, request: HTTPConnection) -> Any:
        host = request.headers.get("host", "").lower()
        if not self._is_ours(host.rpartition(":")[0] or host):
            return PlainTextResponse(
                f"This is not a name of this service. Add it to {HOSTS_VARIABLE}.", 403
            )
        if request.headers.get("origin", f"http://{host}").lower() not in (
            f"http://{host}",
            f"https://{host}",
        ):
            return PlainTextResponse("Another site may not use this page.", 403)
        access = self._access
        is_instructors = "instructor" in request.scope["path"]
        needed = access.instructor_token if is_instructors else access.page_token
        if not needed:
            return None
        cookie = f"llrf-{request.scope['server'][1]}-{'instructor' if is_instructors else 'page'}"
        bearer = request.headers.get("authorization", "").removeprefix("Bearer ")
        offered = [
            bearer,
            *(value for name, value in request.cookies.items() if name.startswith("llrf-")),
        ]
        accepted = {needed, access.instructor_token}
        if any(_is_same(token, right) for token in offered for right in accepted):
            return None
        if not any(
            _is_same(token := request.query_params.get("token", ""), right) for right in accepted
        ):
            return PlainTextResponse("This needs a token. Add ?token=TOKEN to the address.", 401)
        # So that the token leaves the address bar.
        landing = "/drill" if request.scope["path"] == "/drill" else "/"
        response = RedirectResponse("/instructor" if is_instructors else landing, 303)
        # Lax, since a strict cookie is not sent when the link was clicked in a mail or a chat.
        response.set_cookie(cookie, token, httponly=True, samesite="lax")
        return response

    def _is_ours(self, name: str) -> bool:
        """An address cannot be rebound as a name can, so any is ours that could have reached us."""
        try:
            return ipaddress.ip_address(name.strip("[]")).is_loopback or not self._is_local
        except ValueError:
            return name in self._names


def _is_same(token: str, right: str) -> bool:
    return bool(right) and secrets.compare_digest(token.encode(errors="replace"), right.encode())
