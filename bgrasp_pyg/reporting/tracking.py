"""Logging to Weights & Biases. Nothing that fails here can stop a fit."""

import logging
import os
import shutil
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import wandb
from lightning.pytorch.loggers import WandbLogger

from bgrasp_pyg._internal.checks import check_choice
from bgrasp_pyg.reporting.comparison import HEADLINE_KEYS
from bgrasp_pyg.results.posterior import RESULT_FILES, Posterior

SECONDS_TO_CONNECT, SECONDS_TO_FINISH = 20.0, 300.0
_MOST_HISTOGRAMS = 200
_MOST_TABLE_ROWS = 10_000


class Tracker:
    """One W&B run: `start` before the fit, `log` after it, and always `finish`.

    Attributes:
        failures: A sentence for each thing that could not be logged.
        is_stuck: The upload is still waiting for the network, and would keep the process alive.
    """

    def __init__(
        self,
        mode: str = "offline",
        project: str = "bgrasp",
        entity: str | None = None,
        group: str | None = None,
        tags: Sequence[str] = (),
    ) -> None:
        check_choice("logger.mode", mode, ("offline", "online", "disabled"))
        self.options = {
            "mode": mode,
            "project": project,
            "entity": entity,
            "group": group,
            "tags": list(tags),
        }
        self.failures: list[str] = []
        self.run: Any = None
        self.is_stuck = False

    def start(self, folder: Path, name: str, config: Mapping[str, Any]) -> WandbLogger | bool:
        """What to pass as the trainer's ``logger``: False if W&B would not start."""
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        # Staged files stay beside the run, not in the home folder of a compute node.
        for variable in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR"):
            os.environ.setdefault(variable, str((folder / "wandb").resolve()))
        if self.options["mode"] == "online" and not _has_key():
            self._go_offline("has no key", "run `wandb login`", folder)
        if self.options["mode"] == "online":
            try:
                return self._init(folder, name, config)
            except Exception as error:
                self._go_offline(f"could not connect ({_one_line(error)})", "connect", folder)
        with self.guarded("start"):
            return self._init(folder, name, config)
        return False

    def _init(self, folder: Path, name: str, config: Mapping[str, Any]) -> WandbLogger:
        settings = wandb.Settings(silent=True, console="off", init_timeout=SECONDS_TO_CONNECT)
        options: dict[str, Any] = {**self.options, "config": dict(config), "settings": settings}
        self.run = wandb.init(name=name, dir=folder, reinit="create_new", **options)
        return _GuardedLogger(self)

    def _go_offline(self, cause: str, remedy: str, folder: Path) -> None:
        self.options["mode"] = "offline"
        self.failures.append(
            f"W&B {cause}, so the run is kept offline; {remedy}, and then `wandb sync "
            f"{folder / 'wandb'}/offline-run-*`."
        )
        logging.getLogger("bgrasp_pyg").warning(self.failures[-1])

    def log(self, posterior: Posterior, folder: Path) -> None:
        if self.run is None:
            return
        with self.guarded("log the result"):
            artifact = wandb.Artifact(f"posterior-{self.run.id}", type="posterior")
            for name in (*RESULT_FILES, "report.html"):
                if (folder / name).exists():
                    artifact.add_file(str(folder / name))
                    # An artifact's paths are absolute. The run's own files sync from anywhere.
                    _link_or_copy(folder / name, Path(self.run.dir) / name)
            self.run.log_artifact(artifact)
        with self.guarded("log the tables and figures"):
            summary, edges = posterior.summary(), posterior.edges()
            strongest = edges["map"].nlargest(_MOST_TABLE_ROWS).index
            media: dict[str, Any] = {
                "edges": wandb.Table(dataframe=edges.loc[strongest.sort_values()])
            }
            media |= {
                f"figures/{path.stem}": wandb.Image(str(path))
                for path in (folder / "figures").glob("*.png")
            }
            if posterior.has_uncertainty:
                names, weights = posterior.problem.graph.edge_names(), posterior.samples("weight")
                draws = {
                    f"weight/{names[edge]}": weights[:, edge]
                    for edge in strongest[:_MOST_HISTOGRAMS]
                }
                draws |= {name: posterior.samples(name) for name in posterior.inferred_scalars}
                media |= {
                    f"posterior/{name}": wandb.Histogram(values.tolist())
                    for name, values in draws.items()
                }
            self.run.log(media)
            scores = {
                k: v for k, v in (summary.get("holdout") or {}).items() if isinstance(v, float)
            }
            self.run.summary.update(
                {key: summary[key] for key in HEADLINE_KEYS} | (summary["recovery"] or {})
            )
            self.run.summary.update({f"holdout/{name}": score for name, score in scores.items()})

    def finish(self, succeeded: bool = True) -> None:
        """It waits a limited time for the upload, as W&B itself would wait for ever."""
        run, self.run = self.run, None
        if run is None:
            return

        def close() -> None:
            with self.guarded("finish"):
                run.finish(exit_code=0 if succeeded else 1)

        closing = threading.Thread(target=close, daemon=True)
        closing.start()
        closing.join(SECONDS_TO_FINISH if self.options["mode"] == "online" else None)
        if closing.is_alive():
            self.failures.append(
                f"W&B did not finish its upload in {SECONDS_TO_FINISH:g} s; `wandb sync "
                f"{Path(run.dir).parent}` completes it."
            )
            logging.getLogger("bgrasp_pyg").warning(self.failures[-1])
            self.is_stuck = True

    @contextmanager
    def guarded(self, action: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            failure = (
                f"W&B failed to {action} ({_one_line(error)}); the results on disk are "
                "not affected."
            )
            if failure not in self.failures:
                self.failures.append(failure)


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())


def _has_key() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    try:
        from wandb.sdk.lib.wbauth import read_netrc_auth

        folder = Path(os.environ.get("WANDB_CONFIG_DIR") or "~/.config/wandb").expanduser()
        settings = wandb.Settings(settings_system=str(folder / "settings"), silent=True)
        settings.update_from_system_settings()
        return bool(read_netrc_auth(host=os.environ.get("WANDB_BASE_URL") or settings.base_url))
    except Exception:  # That module is no public one. Offline, the run is still kept.
        return False


def _link_or_copy(source: Path, target: Path) -> None:
    try:
        target.hardlink_to(source)
    except OSError:
        shutil.copy(source, target)


class _GuardedLogger(WandbLogger):
    def __init__(self, tracker: Tracker) -> None:
        super().__init__(experiment=tracker.run)
        self._tracker = tracker

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        with self._tracker.guarded("log the MAP curve"):
            super().log_metrics(metrics, step)
