"""Callbacks for a user's own Stable-Baselines3 training, on either environment."""

import io
import math
import pickle
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from sdlps_agents.learners.names import cost_key
from sdlps_agents.static_cost import static_figures
from sdlps_baselines import make_baseline
from sdlps_gym import InputError, load_scenario, paired_difference, seeds, simulate
from sdlps_gym.model.spec import whole_number
from sdlps_gym.policies.sb3_policy import ModelPolicy
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.storage.files import PathLike, write_atomic


class MeanJobsLogger(BaseCallback):
    """Logs ``rollout/mean_jobs``, whatever wrappers do to the rewards.

    Given the ``scenario``, it also logs ``rollout/gap_to_static``: the relative gap to the best
    static level's long-run mean jobs. The scenario's cost must then be mean jobs. Both figures
    include exploration and sampling noise. Each figure covers a rollout, or as many as it takes to
    make ``every`` steps.
    """

    def __init__(self, scenario: ScenarioLike | None = None, every: int = 2048) -> None:
        super().__init__()
        self._every, self._static = whole_number("every", every, 1), None
        if scenario is not None:
            if not (queue := load_scenario(scenario)).cost.is_mean:
                raise InputError(
                    f"MeanJobsLogger: the cost on {queue.name} is the {queue.cost.name}, so a gap "
                    "in mean jobs would mislead; give no scenario, or use Judge"
                )
            self._static = static_figures(queue.for_training()).mean_jobs

    def _totals(self) -> Any:
        try:
            return np.sum(self.training_env.get_attr("totals"), axis=0)
        except AttributeError:
            raise InputError("MeanJobsLogger: needs one of this project's environments") from None

    def _on_training_start(self) -> None:
        self._before, self._since = self._totals(), self.num_timesteps

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        if self.num_timesteps - self._since < self._every:
            return
        job_time, time, _ = self._totals() - self._before
        self._on_training_start()
        if time > 0:
            self.logger.record("rollout/mean_jobs", job_time / time)
            if self._static:
                self.logger.record("rollout/gap_to_static", job_time / time / self._static - 1)


class Judge(BaseCallback):
    """In place of ``EvalCallback``: keeps the model of least cost, on common random numbers.

    After each ``every`` steps, and at the end, the model runs on the same ``jobs`` validation jobs
    as the best static level. The best model is saved in ``folder`` as ``best_model.zip``, with its
    normaliser. ``options`` go to ``ModelPolicy``; ``policy`` may instead make a policy of the
    model, through your own wrappers.

    ``curve`` gains a dictionary each time, over all calls of ``learn``. It has ``steps``; the cost,
    as ``mean_jobs``, ``missed`` or else ``cost``; the relative ``gap_to_static``; and that gap's
    paired 95% ``half_width``. For ``missed``, the gap is a share of all arrivals. All but ``steps``
    are None while the model is unstable.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        folder: PathLike,
        every: int,
        *,
        jobs: int = 2_000_000,
        seed: int = 0,
        overwrite: bool = False,
        policy: Any = ModelPolicy,
        verbose: int = 1,
        **options: Any,
    ) -> None:
        super().__init__(verbose)
        self.file, self.curve = Path(folder) / "best_model.zip", list[dict[str, Any]]()
        if self.file.exists() and not overwrite:
            raise InputError(f"{self.file}: exists; choose another folder, or give overwrite=True")
        self._every = whole_number("every", every, 1)
        self._policy, self._options, self._least = policy, options, math.inf
        self._scenario = load_scenario(scenario).for_training()
        self._run: dict[str, Any] = {"jobs": jobs, "seed": seeds.derive("validation", seed)}
        static = make_baseline("static-tuned", self._scenario)
        self._static = simulate(self._scenario, static, threads=1, **self._run)

    def _on_training_start(self) -> None:
        self._earlier_points = len(self.curve)
        self._set_due()  # `learn` may have set the steps back to zero.

    def _set_due(self) -> None:
        self._due = (self.num_timesteps // self._every + 1) * self._every

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._due:
            self._set_due()
            self._judge()
        return True

    def _on_training_end(self) -> None:
        if self.curve[self._earlier_points :] and self.curve[-1]["steps"] == self.num_timesteps:
            self.curve.pop()  # That was before the last update.
        self._judge()

    def _judge(self) -> None:
        policy = self._policy(self.model, **self._options)
        found, static = simulate(self._scenario, policy, threads=1, **self._run), self._static
        kind = self._scenario.cost
        key, scale = cost_key(kind), 1.0 if kind.counts_misses else static.cost
        point = dict.fromkeys((key, "gap_to_static", "half_width"))
        text = "unstable"
        if found.cost is not None and static.stable and scale:
            gap, half_width = (x / scale for x in paired_difference(found, static))
            point = {key: found.cost, "gap_to_static": gap, "half_width": half_width}
            own = format(found.cost, ".2%" if kind.is_share else ".4g")
            text = f"{kind.name} {own}, {gap:+.2%} ± {half_width:.2%} on the best static"
            for name in (key, "gap_to_static"):
                self.logger.record(f"judge/{name}", point[name])
        self.curve.append({"steps": self.num_timesteps} | point)
        if self.verbose:
            print(f"{self.num_timesteps:>12,} steps: {text}")
        # An unstable model is kept only until there is any other.
        if (cost := math.inf if found.cost is None else found.cost) <= self._least:
            self._least = cost
            self._save()

    def _save(self) -> None:
        self.model.save(archive := io.BytesIO())
        write_atomic(self.file, archive.getvalue(), overwrite=True)
        beside = self.file.with_name("best_model_vecnormalize.pkl")
        if normaliser := self.model.get_vec_normalize_env():
            write_atomic(beside, pickle.dumps(normaliser), overwrite=True)
        else:
            beside.unlink(missing_ok=True)  # An earlier model's would be taken for this one's.
