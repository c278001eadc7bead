"""Jobs of several nodes, and the signals by which a scheduler ends them."""

import atexit
import csv
import os
import signal
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_vrld import ScoreModule, TrainingDataModule
from lightning_vrld.cli import main
from lightning_vrld.io.reader import Reader
from lightning_vrld.predict.writer import SnapshotChains
from lightning_vrld.system import ranks
from tests import forked
from tests.builders import PLAIN_FIT, WITH_TOY, stored, write_fastmri
from tests.forked import Job

SMALL = ("--config=mri.yaml", "--data.coils=4", "--data.image_size=32")


def note(name, line):
    with Path(f"{name}{os.environ.get('RANK', '')}.txt").open("a") as file:
        print(line, file=file)


def noted(name):
    """Take the lines that the ranks have noted."""
    found = [path.read_text().splitlines() for path in sorted(Path().glob(f"{name}*.txt"))]
    for path in Path().glob(f"{name}*.txt"):
        path.unlink()
    return found


def hold(at, place):
    """Give a signal the time to arrive at one known place."""
    if place == at:
        Path("held").touch()
        while Path("held").exists():
            time.sleep(0.005)


def watch_steps(at):
    step = ScoreModule.training_step

    def watched(self, batch, batch_idx):
        note("steps", self.global_step)
        hold(at if self.global_rank == 0 else None, self.global_step)
        return step(self, batch, batch_idx)

    ScoreModule.training_step = watched


def watch_levels(at):
    on_level = SnapshotChains.on_level

    def watched(self, task, scan, problem, group):
        note("levels", (task.number, group.chains.level))
        on_level(self, task, scan, problem, group)
        hold(at, (task.number, group.chains.level))

    SnapshotChains.on_level = watched


def stopped(job, number):
    job.wait_for("held").signal(number)
    time.sleep(0.05)
    Path("held").unlink()
    return job.statuses()


def assert_same_weights(*folders):
    one, other = (torch.load(f"{folder}/checkpoints/last.ckpt") for folder in folders)
    assert one["global_step"] == other["global_step"]
    for key in ("state_dict", "current_model_state"):
        torch.testing.assert_close(one[key], other[key], rtol=0, atol=0)


@pytest.mark.parametrize("nodes", [0, 2])
def test_fit_with_workers_survives_the_end_of_its_whole_job(people, nodes):
    fit = [*PLAIN_FIT, f"--data.path={people}", "--data.workers=2", "--data.steps_per_epoch=8"]
    fit += ["--trainer.max_steps=-1", "--trainer.max_epochs=3"]
    legs = [(signal.SIGTERM, 2, 143, 0), (signal.SIGKILL, 11, -9, 5), (signal.SIGINT, 18, 130, 8)]
    for number, step, status, first in legs:
        job = Job([*fit, "--output=fit"], nodes, partial(watch_steps, step))
        assert set(stopped(job, number)) == {status}, job.printed()
        assert {int(steps[0]) for steps in noted("steps")} == {first}
    Job([*fit, "--output=fit"], nodes, partial(watch_steps, None)).finish()
    assert noted("steps")[0] == ["20", "21", "22", "23"]
    Job([*fit, "--output=unbroken"], nodes).finish()
    assert_same_weights("fit", "unbroken")


@pytest.mark.parametrize("step", [0, 7])  # The stop comes at the end of an epoch, too.
def test_fit_that_accumulates_gradients_stops_only_between_its_steps(people, step):
    fit = [*PLAIN_FIT, f"--data.path={people}", "--trainer.accumulate_grad_batches=2"]
    fit += ["--trainer.max_steps=13", "--data.steps_per_epoch=20"]
    job = Job([*fit, "--output=fit"], before=partial(watch_steps_once, step))
    assert stopped(job, signal.SIGTERM) == [143]
    for folder in ("fit", "unbroken"):
        assert main([*fit, f"--output={folder}"]) == 0
    assert_same_weights("fit", "unbroken")


def watch_steps_once(at):
    step = ScoreModule.training_step

    def watched(self, batch, batch_idx):
        hold(2 * at, batch_idx)
        return step(self, batch, batch_idx)

    ScoreModule.training_step = watched


def test_predict_on_two_nodes_goes_on_where_each_signal_left_it(people):
    predict = ["predict", *SMALL, f"--data.path={people}", "--model.options.calls=12"]
    predict += ["--model.runtime.snapshot_seconds=1e-9", WITH_TOY]
    job = Job([*predict, "--output=out"], 2, partial(watch_levels, (0, 4)))
    assert stopped(job, signal.SIGKILL) == [-9, -9]
    noted("levels")
    job = Job([*predict, "--output=out"], 2, partial(watch_levels, (0, 9)))
    assert stopped(job, signal.SIGTERM)[0] == 143
    assert noted("levels")[0][0] == "(0, 5)"
    Job([*predict, "--output=out"], 2, partial(watch_levels, None)).finish()
    assert noted("levels")[0][0] == "(0, 11)"
    assert main([*predict, "--output=unbroken"]) == 0
    for key in ("reconstruction", "std"):
        np.testing.assert_equal(stored("out", key), stored("unbroken", key))


def watch_reads():
    read = Reader.read

    def watched(self, index):
        note("reads", self.name)
        return read(self, index)

    Reader.read = watched


def test_each_of_four_ranks_reads_only_its_own_files_and_a_fault_in_one_stops_all(head):
    Path("in").mkdir()
    for number, name in enumerate("abcdefgh"):
        np.save(f"in/{name}.npy", np.stack([np.roll(head(), number, axis) for axis in (0, 1)]))
    predict = ["predict", *SMALL, "--data.path=in", "--model.method=direct", "--output=out"]
    predict += ["--data.axes=shw", "--trainer.logger=false"]
    Job(predict, 4, watch_reads).finish()
    assert ["".join(sorted(set(own))) for own in noted("reads")] == ["ae", "bf", "cg", "dh"]
    assert main(predict) == 0  # One rank finds the same checksums, and nothing left to do.

    before = stored("out")
    np.save("in/g.npy", np.stack([head() * np.nan, head()]))
    job = Job([*predict, "--overwrite"], 4)
    assert job.statuses() == [2] * 4
    assert "g.npy holds NaN" in job.logs[0].read_text()
    np.testing.assert_equal(stored("out"), before)


def test_tune_on_two_nodes_goes_on_with_the_search_of_one(people):
    tune = ["tune", "--config=paper_mri_8x.yaml", *SMALL[1:], WITH_TOY, "--model.chains=2"]
    tune += [f"--data.path={people}", "--data.max_slices=3", "--model.likelihood.estimator=full"]
    tune += ["--model.options.steps=6", "--model.options.sigma_max=0.02"]
    assert main([*tune, "--trials=2", "--output=two"]) == 0
    Job([*tune, "--trials=5", "--output=two"], 2).finish()
    assert main([*tune, "--trials=5", "--output=one"]) == 0
    assert Path("two/trials.csv").read_text() == Path("one/trials.csv").read_text()


def test_compare_on_two_nodes_gives_each_a_method(people):
    compare = ["compare", *SMALL, f"--data.path={people}", "--data.max_slices=1", "--output=out"]
    job = Job([*compare, "--methods=direct,fast", "--model.options.calls=8"], 2)
    job.finish()
    direct, fast = csv.DictReader(Path("out/table.csv").read_text().splitlines())
    assert float(fast["psnr"]) > float(direct["psnr"]) + 3
    assert ["1 slice in" in log.read_text() for log in job.logs] == [True, True]


def hold_the_loader():
    loader = TrainingDataModule.train_dataloader
    TrainingDataModule.train_dataloader = lambda self: hold(0, 0) or loader(self)


def test_a_stop_that_comes_while_the_workers_start_is_no_success():
    job = Job([*PLAIN_FIT, "--data.workers=2", "--output=fit"], before=hold_the_loader)
    assert stopped(job, signal.SIGTERM) == [143], job.printed()
    assert torch.load("fit/checkpoints/last.ckpt")["global_step"] == 5


def watch_the_exit():
    def to_the_end(arguments):
        atexit.register(lambda: note("group", torch.distributed.is_initialized()))
        status = main(arguments)
        atexit._run_exitfuncs()  # A fork would leave without them.
        return status

    atexit._clear()
    forked.main = to_the_end


def test_ranks_end_their_group_before_python_ends_its_threads():
    job = Job(["predict", *SMALL, "--data.max_slices=0"], 2, watch_the_exit)
    assert job.statuses() == [2, 2]
    assert noted("group") == [["False"], ["False"]]


def watch_gathers():
    gather = ranks.gather
    ranks.gather = lambda value: note("gathers", 1) or gather(value)


def test_ranks_stay_in_step_when_one_ranks_fault_is_reworded_on_its_way_out(head):
    # A rank that gathered once more than another would wait for ever under NCCL.
    write_fastmri("in/a.h5", [head()])
    Path("in/b.h5").write_bytes(Path("in/a.h5").read_bytes()[:3000])
    job = Job([*PLAIN_FIT, "--data.path=in", "--model.network.channels=2"], 2, watch_gathers)
    assert job.statuses() == [2, 2]
    first, second = noted("gathers")
    assert first == second
    assert [log.read_text().count("made_up_phase") for log in job.logs] == [1, 1]
