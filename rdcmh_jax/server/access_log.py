"""Logs a line for each request."""

import logging
import time
from datetime import datetime
from urllib.parse import quote, unquote, unquote_plus

from starlette.types import ASGIApp, Message, Receive, Scope, Send

logger = logging.getLogger(__name__)

_KEPT_IN_ADDRESSES = "%/?&=+,:;@<>|*!$'()[]"


class AccessLog:
    """Logs the time, client, method, address, status, bytes sent and milliseconds. Headers are not logged."""

    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        start, status, size = time.perf_counter(), 500, 0

        async def send_and_count(message: Message) -> None:
            nonlocal status, size
            status, size = message.get("status", status), size + len(message.get("body", b""))
            await send(message)

        try:
            await self._app(scope, receive, send_and_count)
        finally:
            now = datetime.now().astimezone().isoformat(timespec="seconds")
            client = quote(scope["client"][0], safe=":") if scope.get("client") else "-"
            milliseconds = 1000 * (time.perf_counter() - start)
            request = f"{scope['method']} {self._address(scope)}"
            logger.info("%s %s %s %d %d %.1fms", now, client, request, status, size, milliseconds)

    def _address(self, scope: Scope) -> str:
        """Escapes the address, and hides any part in which a client has put the token by mistake."""
        path, query = (quote(scope[key], safe=_KEPT_IN_ADDRESSES) for key in ("raw_path", "query_string"))
        path, query = ("[hidden]" if self._holds_token(part) else part for part in (path, query))
        return f"{path}?{query}" if query else path

    def _holds_token(self, part: str) -> bool:
        token = self._token
        return token is not None and any(token in each for each in (part, unquote(part), unquote_plus(part)))
