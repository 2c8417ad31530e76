"""Only the page itself may use the server, and only with small requests."""

import re

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MOST_BYTES = 1 << 20
# Any port, since a tunnel may change it. Another name could be a site that resolves to us.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?")
_HEADERS = {
    "content-security-policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",
}


class Guard:
    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        app = self.app
        if scope["type"] != "lifespan" and (reason := _refusal(Headers(scope=scope))):
            app = JSONResponse({"error": reason}, 403)
        await app(scope, receive, with_headers)


def _refusal(headers: Headers) -> str | None:
    hosts = headers.getlist("host")
    if len(hosts) != 1 or not _OWN_HOST.fullmatch(hosts[0].lower()):
        return "the Host header must be 127.0.0.1 or localhost"
    if any(origin != f"http://{hosts[0].lower()}" for origin in headers.getlist("origin")):
        return "the Origin header must be this page's own"
    return None


async def limited_body(request: Request) -> bytes:
    too_large = HTTPException(413, f"it is larger than the limit of {MOST_BYTES >> 20} MiB")
    if int(request.headers.get("content-length", 0)) > MOST_BYTES:
        raise too_large
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MOST_BYTES:
            raise too_large
    return bytes(body)
