import http.client
import json
import subprocess
import sys
from urllib.parse import urlsplit

import numpy as np
import pytest

from estimation.report import LiveView, replay_html, write_replay

X_AXIS, Y_AXIS, Z_AXIS, POINT, SECOND_POINT = "D55E00", "009E73", "0072B2", "CC79A7", "E69F00"
MARKUP = '</script><!--<img src=x onerror="document.title=1">$scene é'
T = np.linspace(0, 2, 101)
LEVEL = np.tile([1.0, 0, 0, 0], (101, 1))


def yawed(angle):
    return np.stack([np.cos(angle / 2), 0 * angle, 0 * angle, np.sin(angle / 2)], axis=-1)


def test_a_sensor_plays_scrubs_and_rotates_offline(browser, tmp_path):
    signs = (-1) ** np.arange(101)[:, None]
    url = write_replay(tmp_path / "sensor.html", T, signs * yawed(T * np.pi / 4)).as_uri()
    browser.open(url)
    x, y, z = map(browser.spot, (X_AXIS, Y_AXIS, Z_AXIS))
    assert abs(z[0]) < 5 and z[1] > 50
    assert x[0] * y[1] - x[1] * y[0] > 0  # Right-handed, seen from above.

    browser.drag("#scrub")
    assert browser.text("#clock") == "1.00 / 2.00 s"
    assert np.linalg.norm(browser.spot(X_AXIS) - x) > 40
    browser.value("document.querySelector('#speed').value = 4")
    browser.drag("#play")
    # The clock rounds, so it may show the end a frame early.
    browser.wait(lambda: browser.text("#play") == "Play")
    assert browser.text("#clock") == "2.00 / 2.00 s"
    turned = browser.spot(X_AXIS)  # A quarter turn about z takes x to where y was.
    np.testing.assert_allclose(turned / np.hypot(*turned), y / np.hypot(*y), atol=0.03)

    browser.drag("canvas", by=(-100 * np.pi / 2, 0))  # The camera follows it round.
    np.testing.assert_allclose(browser.spot(X_AXIS), x, atol=2)
    browser.drag("#reset")
    np.testing.assert_allclose(browser.spot(X_AXIS), turned)
    assert [seen["request"]["url"] for seen in browser.seen("Network.requestWillBeSent")] == [url]


def test_a_skeleton_in_map_coordinates_keeps_its_shape_and_its_names(browser, tmp_path):
    shoulder = np.tile([5e5, 6e6, 1.5], (101, 1))
    elbow = shoulder - [0, 0, 0.3]
    hidden = np.where(T[:, None] < 0.5, elbow, np.nan)
    path = write_replay(
        tmp_path / "arm.html",
        1.7e9 + T,
        np.stack([LEVEL, yawed(T)], axis=1),
        np.stack([shoulder, elbow], axis=1),
        names=[MARKUP, "forearm"],
        bones=[[0, 0, -0.3], [0.25, 0, 0]],
        widths=[0, 0.08],
        points={MARKUP: hidden, "shoulder": shoulder},
        title=MARKUP,
    )
    browser.open(path.as_uri())
    assert browser.value("document.title") == browser.text("h1") == MARKUP
    assert browser.value("[document.images.length, scene.names[0]]") == [0, MARKUP]
    across, up = browser.spot(SECOND_POINT) - browser.spot(POINT)
    assert abs(across) < 1 and up > 150
    browser.drag("#scrub")
    assert browser.text("#clock") == "1.00 / 2.00 s"
    assert browser.spot(POINT) is None and browser.spot(SECOND_POINT) is not None


def test_one_sample_that_is_not_known_draws_an_empty_scene(browser, tmp_path):
    path = write_replay(tmp_path / "one.html", [3.0], [[np.nan] * 4], [[np.nan] * 3])
    browser.open(path.as_uri())
    assert browser.text("#clock") == "3.00 / 3.00 s" and browser.spot(X_AXIS) is None


def test_a_long_recording_is_thinned_and_says_so():
    t = np.arange(720_000) / 200
    page = replay_html(t, np.broadcast_to(LEVEL[0], (len(t), 4)))
    assert len(page) < 12e6 and "of 720,000 samples" in page
    assert " samples" not in replay_html(T, LEVEL).partition("</script>")[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": T[::-1]}, "backward"),
        ({"t": []}, "one or more times"),
        ({"quat": LEVEL[:, :3]}, r"quat must have shape \(101, 4\)"),
        ({"position": np.zeros((101, 2, 3))}, "position has 2"),
        ({"names": ["a", "b"]}, "2 names"),
        ({"bones": [np.nan, 0, 0]}, "bones must be finite"),
        ({"widths": [-1]}, "widths must be"),
        ({"points": {"tip": np.zeros((5, 3))}}, "tip"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        write_replay(tmp_path / "replay.html", **{"t": T, "quat": LEVEL, **change})
    assert not list(tmp_path.iterdir())


def test_an_input_is_not_overwritten(tmp_path):
    (source := tmp_path / "walk.csv").write_text("kept")
    with pytest.raises(ValueError, match="also an input"):
        write_replay(source, T, LEVEL, inputs=[source])
    assert source.read_text() == "kept"


def test_neither_view_imports_jax_or_matplotlib():
    code = "from estimation.report import LiveView, write_replay; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "numpy" in loaded and not {"jax", "matplotlib"} & set(loaded)


def test_the_live_page_follows_the_stream_and_says_when_it_ends(browser):
    with LiveView(title=MARKUP, names=MARKUP) as view:
        browser.open(view.url)
        browser.wait(lambda: browser.text("#note") == "Waiting for samples")
        view.show(0.5, LEVEL[0])
        browser.wait(lambda: browser.text("#clock") == "0.50 s")
        assert browser.text("h1") == MARKUP and browser.spot(Z_AXIS)[1] > 50
        view.show([0.6, 0.7], [LEVEL[0], [0, 1, 0, 0]])
        browser.wait(lambda: browser.text("#clock") == "0.70 s")
        assert browser.spot(Z_AXIS)[1] < -50
    browser.wait(lambda: browser.text("#note") == "The stream has ended")


def get(view, path, **headers):
    connection = http.client.HTTPConnection(urlsplit(view.url).netloc, timeout=30)
    connection.request("GET", path, headers=headers)
    with connection.getresponse() as response:
        return response.status, response.read()


def test_the_server_is_local_and_serves_only_its_page_and_state(capfd):
    with LiveView() as view:
        assert view._server.socket.getsockname() == ("127.0.0.1", urlsplit(view.url).port)
        quat = np.array([LEVEL[0], [np.nan] * 4])
        view.show(2, quat)
        quat[:] = 7
        assert json.loads(get(view, "/state")[1]) == {"t": 2, "quat": [[1, 0, 0, 0], [None] * 4]}
        assert get(view, "/live.py")[0] == 404
        assert get(view, "/state", Host="elsewhere.invalid")[0] == 403
        with pytest.raises(ValueError, match=r"quat \(3,\)"):
            view.show(0, [1, 2, 3])
        port = urlsplit(view.url).port
        with pytest.raises(OSError, match=f"port {port}"), LiveView(port=port):
            pass
    with pytest.raises(RuntimeError, match="not open"):
        view.show(0, LEVEL[0])
    with LiveView(port=port) as again:
        assert get(again, "/state") == (200, b"null")
    assert capfd.readouterr() == ("", "")
