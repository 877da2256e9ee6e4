"""The routes and their guards, on a server of our own on loopback."""

import asyncio
import json
import re
from importlib.resources import files

import aiohttp
import numpy as np
import pytest

from rtproc.service.display import server
from tests.display.harness import Site, rays_of, sweep

VIEW = {"type": "view", "panels": [{"name": "DBZH"}]}


@pytest.fixture
def site():
    with Site("security.http_names=[Radar.example.org]") as made:
        yield made


def talk(site, conversation):
    async def run():
        async with aiohttp.ClientSession(site.url) as session, asyncio.timeout(120):
            return await conversation(session)

    return asyncio.run(run())


async def next_of(channel, kind):
    async for message in channel:
        if isinstance(message.data, str) and (content := json.loads(message.data))["type"] == kind:
            return content
    raise AssertionError(f"closed with {channel.close_code}")


def test_the_page_and_its_files_come_with_a_strict_policy(site):
    async def fetch(session):
        names = [entry.name for entry in (files("rtproc.service.display") / "static").iterdir()]
        for path in ("/", *(f"/display/{name}" for name in names)):
            async with session.get(path) as answer:
                assert answer.status == 200
                policy = answer.headers["Content-Security-Policy"]
                assert "default-src 'none'" in policy and "unsafe" not in policy
                assert not re.search(r"https?://(?!www.w3.org/2000/svg)", await answer.text())
        for path in ("/display/server.py", "/display/..%2Fserver.py"):
            assert (await session.get(path)).status == 404
        assert (await session.post("/")).status == 405

    talk(site, fetch)


def test_foreign_origins_and_unknown_host_names_are_refused(site):
    port = site.address.split(":")[1]

    async def status(session, **headers):
        try:
            async with session.ws_connect("/display/socket", headers=headers):
                return 101
        except aiohttp.WSServerHandshakeError as error:
            return error.status

    async def attempts(session):
        assert await status(session, Origin=site.url[:-1]) == 101
        for origin in ("http://other.example", "null", "http://127.0.0.1:1", site.url[:-1] + ".x"):
            assert await status(session, Origin=origin) == 403
        hosts = {"localhost": 101, "[::1]": 101, "radar.example.org.": 101, "other.example": 403}
        for name, expected in (hosts | {"127.0.0.1.other.example": 403}).items():
            host = f"{name}:{port}"
            assert await status(session, Host=host, Origin=f"http://{host}") == expected
            answer = await session.get("/", headers={"Host": host})
            assert answer.status == (200 if expected == 101 else 403)
        assert "security.http_names" in await answer.text()

    talk(site, attempts)


def test_a_bad_request_closes_that_page_alone(site):
    bad = [
        "{",
        "[" * 2000,
        " " * 2 * server.MAX_REQUEST_BYTES,
        '{"type": "watch", "place": [NaN, 0, 0]}',
        json.dumps({"type": "reload"}),
        json.dumps({"type": "probe", "scan": 1, "ray": -1, "gate": 0}),
        json.dumps(VIEW | {"panels": [{"name": "NONE"}]}),
        json.dumps(VIEW | {"panels": [{"name": "DBZH", "limits": [1, 1]}]}),
        json.dumps(VIEW | {"panels": VIEW["panels"] * 5}),
    ]

    async def send(session):
        good = await session.ws_connect("/display/socket")
        for text in bad:
            channel = await session.ws_connect("/display/socket")
            await channel.send_str(text)
            async for _ in channel:
                pass
            assert channel.close_code in (1003, 1009), text
        await good.send_json({"type": "probe", "scan": 10**9, "ray": 10**9, "gate": 10**9})
        assert "values" not in await next_of(good, "probe")

    talk(site, send)


def test_pages_and_places_are_limited(site):
    async def crowd(session):
        pages = [await session.ws_connect("/display/socket") for _ in range(server.MAX_PAGES)]
        extra = await session.ws_connect("/display/socket")
        assert (await extra.receive()).data == aiohttp.WSCloseCode.TRY_AGAIN_LATER

        async def refused(page, azimuth_deg):
            await page.send_json({"type": "watch", "place": [azimuth_deg, 0.5, 1000]})
            return (await next_of(page, "watching"))["refused"]

        answers = [await refused(pages[i], i) for i in range(server.MAX_PLACES + 1)]
        assert answers == [False] * server.MAX_PLACES + [True]
        assert not await refused(pages[-1], 0)
        await pages[1].close()
        while await refused(pages[-2], 100):
            await asyncio.sleep(0.05)

    talk(site, crowd)


def test_a_page_that_does_not_draw_loses_frames_and_then_gets_the_present(site):
    def tilt(index):
        return sweep({"DBZH": np.zeros((36, 50))}, index=index, angle_deg=index)

    async def dawdle(session):
        page = await session.ws_connect("/display/socket")
        await next_of(page, "frame")
        await page.send_json(VIEW)
        for index in range(20):
            site.give(rays_of(tilt(index)), tilt(index))
            await asyncio.sleep(0.04)
        await page.send_json({"type": "probe", "scan": 0, "ray": 0, "gate": 0})
        texts = []
        while not texts or texts[-1] != "probe":
            if isinstance(data := (await page.receive()).data, str):
                texts.append(json.loads(data)["type"])
        assert texts.count("frame") <= 2
        await page.send_json({"type": "drawn"})
        assert [rays["about"]["angle_deg"] for rays in (await next_of(page, "frame"))["scans"]] == [
            19
        ]

    talk(site, dawdle)


def test_only_published_fields_are_offered():
    async def look(session):
        frame = await next_of(await session.ws_connect("/display/socket"), "frame")
        assert frame["available"] == ["FLAGS", "KDP"]

    with Site("output.fields=[KDP]") as site:
        site.give(rays_of(sweep(dict.fromkeys(("KDP", "PHIDP"), np.zeros((4, 4))))))
        talk(site, look)


def test_the_command_stays_on_loopback_unless_told(cli):
    assert "security.allow_remote_http" in cli("display", "--http", "*:0", status=2).stderr
