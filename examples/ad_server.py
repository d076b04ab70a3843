"""A small ad server that asks dualpace which ad to show, and reports views and clicks.

GET  /ad?user=USER&section=SECTION   chooses an ad
POST /report?id=ID&user=USER&...     is called by the page when the ad has been seen or clicked
"""

import argparse
import hmac
import json
import secrets
from collections.abc import AsyncIterator

from aiohttp import web
from yarl import URL

from pipeline import DualpaceError
from pipeline.client import Bid, Client

FLIGHT = {"start": "2025-01-01", "end": "2099-12-31", "pacing": "asap"}
CAMPAIGNS = [
    {"id": "bikes", "budget": "900.00", "billing": "outcome", **FLIGHT},
    {"id": "books", "budget": "250.00", "billing": "click", **FLIGHT},
]
HOUSE_AD = "our-newsletter"
BIKES_CPM_MICROS, BOOKS_CLICK_MICROS, BOOKS_CLICK_RATE = 2_500_000, 400_000, 0.003
# Reports cost advertisers money, so their links are signed. Servers that share traffic must share this key.
SIGNING_KEY = secrets.token_bytes(32)


def bids_for(section: str | None) -> list[Bid]:
    """Targeting and prediction are the ad server's job. A bid is what one impression is expected to earn."""
    bids = [Bid("books", value_micros=round(BOOKS_CLICK_MICROS * BOOKS_CLICK_RATE))]
    if section == "sport":
        bids.append(Bid("bikes", value_micros=BIKES_CPM_MICROS // 1000))
    return bids


def signature(impression_id: str, user: str, event: str) -> str:
    return hmac.new(SIGNING_KEY, json.dumps([impression_id, user, event]).encode(), "sha256").hexdigest()


class AdServer:
    def __init__(self, client: Client, timeout_s: float) -> None:
        self._client, self._timeout_s = client, timeout_s

    async def connect(self, app: web.Application) -> AsyncIterator[None]:
        await self._client.apply_campaigns(CAMPAIGNS)
        async with self._client:
            yield

    async def ad(self, request: web.Request) -> web.Response:
        user, bids = request.query.get("user", ""), bids_for(request.query.get("section"))
        try:
            answer = await self._client.decide(bids, user=user, timeout_s=self._timeout_s, fallback=HOUSE_AD)
        except DualpaceError as error:
            return web.json_response({"error": str(error)}, status=400)
        ad = {"campaign": answer.campaign or HOUSE_AD, "reason": answer.reason}
        if answer.reason == "allocated":
            event = "click" if answer.campaign == "books" else "view"
            signed = signature(answer.id, user, event)
            ad[f"on_{event}"] = str(
                URL("/report").with_query(id=answer.id, user=user, event=event, by=signed)
            )
        return web.json_response(ad)

    async def report(self, request: web.Request) -> web.Response:
        impression_id, user, event, signed = (request.query.get(n, "") for n in ("id", "user", "event", "by"))
        if not (signed.isascii() and hmac.compare_digest(signed, signature(impression_id, user, event))):
            return web.json_response({"error": "this link was not made here"}, status=403)
        try:
            if event == "click":
                await self._client.report_click(impression_id, user=user, cost_micros=BOOKS_CLICK_MICROS)
            else:
                await self._client.report_outcome(impression_id, user=user, won=True)
        except DualpaceError as error:
            return web.json_response({"error": str(error)}, status=503)
        return web.Response(status=204)


def main() -> None:
    parser = argparse.ArgumentParser(description="A small ad server that asks dualpace which ad to show.")
    parser.add_argument("--port", type=int, default=8080)
    parser.add_argument("--reply-partition", type=int, default=0, help="a different one for each server")
    parser.add_argument("--timeout", type=float, default=0.25, metavar="SECONDS")
    options = parser.parse_args()
    server = AdServer(Client(reply_partition=options.reply_partition), options.timeout)
    app = web.Application()
    app.cleanup_ctx.append(server.connect)
    app.add_routes([web.get("/ad", server.ad, allow_head=False), web.post("/report", server.report)])
    web.run_app(app, host="127.0.0.1", port=options.port)


if __name__ == "__main__":
    try:
        main()
    except DualpaceError as error:
        raise SystemExit(str(error)) from None
