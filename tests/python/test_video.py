"""Videos of policies, read back with other libraries."""

import base64
import sys

import gymnasium
import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image, ImageSequence

PAINTERS = """
import gymnasium, numpy as np

class Blind(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(0, 9, (1,))
    action_space = gymnasium.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        self.steps = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.steps += 1
        return np.zeros(1, np.float32), 0.0, self.steps == 8, False, {}

class Grey(Blind):
    metadata = {"render_fps": 100}

    def render(self):
        return np.full((3, 5), self.steps / 8) if self.render_mode == "rgb_array" else None
"""


def train(desk, name, more=""):
    desk.env["ROLLGRID_PYTHON"] = sys.executable
    (desk.folder / "painters.py").write_text(PAINTERS)
    spec = f'env = {{ id = "gymnasium", name = "{name}" }}\nalgorithm.id = "ppo"\nevaluation.episodes = 1'
    (desk.folder / "spec.toml").write_text(spec)
    return desk.trial(f"run spec.toml --out run --set stop.iterations=1 {more}")


@pytest.mark.parametrize("extension", ["gif", "mp4", "webm"])
def test_a_video_has_the_episode_that_was_scored_and_the_report_has_the_video(desk, extension):
    trial = train(desk, "CartPole-v1", "--set env.history=2")
    path = desk.folder / f"pole.{extension}"
    assert desk.json(f"evaluate run --video {path.name}")["policy"] == trial["metrics"]
    if extension == "gif":
        frames = [np.asarray(frame.convert("RGB")) for frame in ImageSequence.Iterator(Image.open(path))]
    else:
        about, *raw_frames = imageio_ffmpeg.read_frames(str(path))
        assert about["fps"] == 50
        frames = [np.frombuffer(frame, np.uint8).reshape(400, 600, 3) for frame in raw_frames]
    assert len(frames) == trial["metrics"]["length"] + 1
    upright = gymnasium.make("CartPole-v1", render_mode="rgb_array")
    upright.reset(seed=0)
    first, last = (np.abs(frame - upright.render().astype(float)).mean() for frame in (frames[0], frames[-1]))
    assert first < min(last, 3)
    embedded = base64.b64encode(path.read_bytes()).decode()
    assert embedded in (desk.folder / "run/report.html").read_text()
    train(desk, "CartPole-v1", "--set env.history=2 --set stop.iterations=2")
    desk.json("report run")
    assert embedded not in (desk.folder / "run/report.html").read_text()


def test_small_grey_frames_are_enlarged_and_fast_ones_keep_their_pace(desk):
    train(desk, "painters:Grey")
    desk.json("evaluate run --video grey.gif")
    frames = [
        (it.convert("L").getpixel((0, 0)), it.size, it.info["duration"])
        for it in ImageSequence.Iterator(Image.open(desk.folder / "grey.gif"))
    ]
    assert frames == [(round(255 * step / 8), (260, 156), 20) for step in (0, 3, 5, 7)]


def test_what_cannot_be_recorded_is_refused(desk):
    train(desk, "painters:Blind")
    desk.json("run tiny.toml --out built-in --set stop.iterations=1")
    for line, message in [
        ("run --video a.gif", "cannot render a video"),
        ("run --video a.avi", ".gif, .mp4 or .webm"),
        ("built-in --video a.gif", "only a `gymnasium` environment"),
    ]:
        done = desk.run(f"evaluate {line}")
        assert done.returncode != 0 and message in done.stderr and not list(desk.folder.glob("a.*"))
