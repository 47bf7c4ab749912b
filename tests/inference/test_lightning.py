"""Users' own callbacks and loggers, and Lightning under Slurm."""

import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities import rank_zero_only

from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.inference.running.trainer import make_trainer
from tests.problems import diffusion, quiet_fit


def losses(**trainer):
    return quiet_fit(diffusion(), inference="map", trainer=trainer).info["map"]["losses"]


def test_callbacks_work_as_in_any_module(tmp_path):
    whole = losses(callbacks=None)
    assert len(losses(callbacks=EarlyStopping("map/loss", 1e9, patience=1))) == 3 < len(whole)
    assert (
        losses(callbacks=[ModelCheckpoint(tmp_path, monitor="map/loss"), TQDMProgressBar()])
        == whole
    )
    assert len(list(tmp_path.glob("*.ckpt"))) == 1


def test_under_slurm_nothing_is_loaded_from_the_folder_and_any_rank_logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_bytes(b"not a checkpoint")
    for name, value in {"SLURM_NTASKS": "2", "SLURM_PROCID": "1", "SLURM_JOB_NAME": "a"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(rank_zero_only, "rank", 1)
    curve = losses(logger=CSVLogger(tmp_path))
    assert pd.read_csv(next(tmp_path.rglob("metrics.csv")))["map/loss"].tolist() == pytest.approx(
        curve[1:]
    )


def test_gpu_means_cuda_on_a_mac_too(monkeypatch):
    monkeypatch.setattr("lightning.pytorch.accelerators.MPSAccelerator.is_available", lambda: True)
    monkeypatch.setattr(
        "lightning.pytorch.accelerators.CUDAAccelerator.is_available", lambda *_: False
    )
    with pytest.raises(SettingError, match="CUDA"):
        make_trainer({"accelerator": "gpu"})
    assert torch.__version__ >= "2.10"  # Earlier ones could run code from a checkpoint.
