"""Classes can still be named by the modules that 2fb0140 had them in."""

import pickle
import pkgutil
import sys

import pytest
from lightning.pytorch.cli import LightningCLI

import lightning_vrld
from lightning_vrld import MaskSettings
from lightning_vrld.inverse import Operator

RELEASED = [
    "data.kspace.measured.KspaceSettings",
    "data.masking.MaskSettings",
    "data.scans.ScanDataModule",
    "data.sinograms.settings.SinogramSettings",
    "data.training.TrainingDataModule",
    "errors.DivergenceError",
    "errors.InputError",
    "posterior.PosteriorSamplingModule",
    "priors.network.NetworkSpec",
    "priors.store.load_prior",
    "reconstruction.api.sample_posterior",
    "reconstruction.settings.LikelihoodSettings",
    "reconstruction.settings.Runtime",
    "training.ScoreModule",
]


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_path_leads_to_the_public_name(path):
    found = pkgutil.resolve_name(f"lightning_vrld.{path}")
    assert found is getattr(lightning_vrld, path.rpartition(".")[2])


def test_the_released_manuals_import_works_and_a_made_up_one_does_not():
    from lightning_vrld.physics.operator import Operator as Released

    assert Released is Operator
    with pytest.raises(ModuleNotFoundError):
        import lightning_vrld.physics.oper  # noqa: F401


def test_a_pickle_that_names_an_old_module_opens():
    mask = MaskSettings("random", 4)
    now = pickle.dumps(mask, protocol=0)
    old = now.replace(MaskSettings.__module__.encode(), b"lightning_vrld.data.masking")
    assert old != now
    assert pickle.loads(old) == mask


def test_a_users_own_lightning_config_that_names_old_modules_runs(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["mine.py"])
    data = {"class_path": "lightning_vrld.data.scans.ScanDataModule"}
    settings = {
        "model": {"class_path": "lightning_vrld.posterior.PosteriorSamplingModule"},
        "data": data | {"init_args": {"image_size": 24, "coils": 2}},
        "trainer": {"callbacks": ["lightning_vrld.callbacks.progress.ChainProgress"]},
    }
    cli = LightningCLI(
        args=settings, run=False, save_config_callback=None, seed_everything_default=0
    )
    (result,) = cli.trainer.predict(cli.model, datamodule=cli.datamodule)
    assert result.row["psnr"] > result.row["baseline_psnr"]
