"""Draw the pictures of the README and the guides.

Usage: python scripts/publish_pictures.py
"""

import io
from pathlib import Path

from PIL import Image

from sdlps_agents import load_pretrained
from sdlps_cli.pictures import policy_figure, save_figure
from sdlps_gym import SdLPSEnv
from sdlps_gym.storage.files import write_atomic

_FOLDER = Path(__file__).parents[1] / "docs" / "pictures"
_FRAMES, _MILLISECONDS = 100, 180


def animation(scenario: str) -> bytes:
    """The pretrained agent at work on a backlog, a frame for each event, as a GIF."""
    agent = load_pretrained(scenario)
    env = SdLPSEnv(scenario, agent.features, render_mode="rgb_array")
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


def main() -> None:
    """Replace the pictures in the docs."""
    write_atomic(_FOLDER / "queue.gif", animation("shifting-mix"), overwrite=True)
    agent = load_pretrained("shifting-mix")
    figure = policy_figure(
        "shifting-mix", {"static:13": "static:13", "envoy": "envoy", "pretrained": agent}
    )
    save_figure(figure, _FOLDER / "changing-server.png", overwrite=True)


if __name__ == "__main__":
    main()
