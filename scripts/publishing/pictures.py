"""The pictures of the README and the guides."""

import io
from typing import Any

from PIL import Image

from publishing.evidence import ROOT, WORKLOADS, Evidence
from sdlps_cli.live.figure import comparison_picture
from sdlps_cli.pictures import policy_figure, save_figure
from sdlps_gym import SdLPSEnv
from sdlps_gym.storage.files import write_atomic

_SCENARIO = "shifting-mix"
_FRAMES, _MILLISECONDS = 100, 180


def pictures(evidence: Evidence) -> dict[str, bytes]:
    """Those of stored results, by their paths in the checkout."""
    runs = [evidence.live[name] for name in (*WORKLOADS, "surge") if name in evidence.live]
    return {"docs/pictures/a-real-server.png": comparison_picture(runs).png}


def draw_agent() -> None:
    """Replace those of the pretrained agent, which this runs."""
    from sdlps_agents import load_pretrained

    agent, folder = load_pretrained(_SCENARIO), ROOT / "docs" / "pictures"
    write_atomic(folder / "queue.gif", _animation(agent), overwrite=True)
    shown = {"static:13": "static:13", "envoy": "envoy", "pretrained": agent}
    save_figure(policy_figure(_SCENARIO, shown), folder / "changing-server.png", overwrite=True)


def _animation(agent: Any) -> bytes:
    """The pretrained agent at work on a backlog, a frame for each event, as a GIF."""
    env = SdLPSEnv(_SCENARIO, agent.features, render_mode="rgb_array")
    (observation, _), state, frames = env.reset(seed=0, options={"waiting": 70}), None, []
    for _ in range(_FRAMES):
        level, state = agent.predict(observation, state)
        observation = env.step(level)[0]
        frames.append(Image.fromarray(env.render()))
    first, content = frames[0], io.BytesIO()
    first.save(
        content, "GIF", save_all=True, append_images=frames[1:], duration=_MILLISECONDS, loop=0
    )
    return content.getvalue()
