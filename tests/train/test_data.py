from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from lightning_vrld import TrainingDataModule
from tests.builders import write_2detect, write_fastmri


def test_splits_follow_volumes_and_published_ranges(head, tmp_path):
    for name in ("multicoil_train/a", "multicoil_train/b", "multicoil_val/c"):
        write_fastmri(f"mri/{name}.h5", [head(), head().T])
    write_fastmri("mri/multicoil_test/d.h5", [head()], mask=np.ones(36))
    for number in (3930, 3931, 4500, 4531):
        write_2detect(tmp_path / "raw", tmp_path / "ct", number, views=4)

    def files(slices):
        return [volume.path for volume, _ in slices.places]

    mri, ct = TrainingDataModule("mri"), TrainingDataModule("ct")
    assert [path.stem for path in files(mri.slices)] == ["a", "a", "b", "b"]
    assert [path.stem for path in files(mri.validation.slices)] == ["c", "c"]
    assert files(ct.slices) == [Path("ct/slice03930/mode2/reconstruction.tif")]
    assert files(ct.validation.slices) == [Path("ct/slice03931/mode2/reconstruction.tif")]


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_workers_read_what_the_main_process_reads(head, context):
    write_fastmri("a.h5", [head(), head().T])
    crops = TrainingDataModule("a.h5", 32, 16).crops
    loader = DataLoader(
        crops,
        sampler=range(4),
        num_workers=1 + (context == "fork"),
        multiprocessing_context=context,
    )
    assert torch.equal(torch.cat(list(loader)), torch.stack([crops[number] for number in range(4)]))
