"""Files that BART and the ISMRMRD project's tools write give the images that those tools do."""

import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

from lightning_vrld import InputError
from tests.io.reading import slices_of
from tests.raw_files import tasks_of


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def run(*commands):
    for command in commands:
        subprocess.run(command.split(), check=True, capture_output=True)


def bart(*commands):
    run(*(f"bart {command}" for command in commands))


def result(name):
    """Read BART's magnitude images (H, W, images), without the package's reader."""
    sizes = [*map(int, Path(f"{name}.hdr").read_text().splitlines()[1].split())]
    return abs(np.fromfile(f"{name}.cfl", "c8").reshape(*sizes[:2], -1, order="F"))


def first_guess(task):
    scan = task.scan()
    return scan.output(scan.guess).numpy()


def assert_alike(ours, theirs, least=0.98):
    """Compare images of any scale. No flip or transposition may fit as well."""
    assert ours.shape == theirs.shape
    turned = [ours, ours[::-1], ours[:, ::-1], ours[::-1, ::-1], ours.T]
    best, *others = (np.corrcoef(image.ravel(), theirs.ravel())[0, 1] for image in turned)
    assert best > max(least, *others)


@needs("bart")
@pytest.mark.parametrize(
    "options",
    [
        "-r -o2 -y51",
        "-r -o2 -y64",
        "-r -o2 -y55 -G",
        "-r -o2 -y55 -s7",
        "-r -o2 -y51 -D",
        "-r -o2 -y51 -c",
        "-r -o2 -y51 -t3",
        "-y32",
    ],
)
def test_a_trajectory_of_bart_gives_its_image(options):
    bart(f"traj -x32 {options} a_traj", "phantom -k -t a_traj a")
    np.save("maps.npy", np.ones((32, 32), "c8"))  # Finding them would take most of the time.
    tasks = tasks_of("a.cfl", maps="maps.npy")
    last = len(tasks) - 1
    assert last == 2 * ("-t3" in options)
    bart(f"slice 10 {last} a_traj t", f"slice 10 {last} a k")
    bart("nufft -i -d32:32:1 t k image")
    assert_alike(first_guess(tasks[last]), result("image")[..., 0])


@needs("bart")
def test_bart_s_own_transform_of_an_oblong_image_comes_back():
    bart("phantom -x48 -s4 square", "resize -c 1 40 square coils", "rss 8 coils image")
    bart("traj -r -o2 -x48 -y81 round", "vec 1 0.833333 1 axes", "fmac round axes a_traj")
    bart("nufft a_traj coils a")
    ours = first_guess(tasks_of("a.cfl")[0])
    assert np.corrcoef(ours.ravel(), result("image").ravel())[0, 1] > 0.93


@needs("bart")
@pytest.mark.parametrize("shared", [False, True])
def test_echoes_and_frames_together_count_the_slices(shared):
    bart("traj -r -x32 -y21 -e3 -E -t2 all", "phantom -k -s2 -t all a")
    bart("slice 5 1 all a_traj" if shared else "copy all a_traj")
    bart("slice 5 1 all echo", "slice 10 1 echo t", "slice 5 1 a echo", "slice 10 1 echo k")
    tasks = tasks_of("a.cfl")
    assert (len(tasks), tasks[4].label) == (6, "a, slice 4 (dim5 1, dim10 1)")
    found = tasks[4].reader.read(4)
    np.testing.assert_array_equal(found.values.ravel(), np.fromfile("k.cfl", "c8"))
    np.testing.assert_array_equal(
        found.positions, np.fromfile("t.cfl", "f4").reshape(-1, 6)[:, :3:2]
    )


@needs("bart")
@pytest.mark.parametrize("dimension", [2, 13])
def test_a_stack_of_stars_of_bart_gives_its_slices_in_order(dimension):
    bart("traj -r -o2 -x24 -y41 star", "phantom -3 -x24 -s4 cube", "extract 2 4 12 cube coils")
    for kz in range(8):
        bart(f"vec -- 0 0 {kz - 4} step", "repmat 1 48 step line", "repmat 2 41 line plane")
        bart(f"saxpy 1 star plane star{kz}")
    bart(f"join 2 {' '.join(f'star{kz}' for kz in range(8))} t", "nufft t coils k")
    bart("nufft -i -d24:24:8 t k back")
    sizes = "328 1" if dimension == 2 else "41 8"
    bart(*(f"reshape 8196 {sizes} {names}" for names in ("t a_traj", "k a")))
    bart("reshape 8196 41 8 k stars", "fft -i -u 8192 stars hybrid")
    theirs, ours = np.fromfile("hybrid.cfl", "c8").reshape(8, 4, -1), slices_of("a.cfl")
    np.testing.assert_allclose([one.values for one in ours], theirs, atol=1e-5 * abs(theirs).max())
    star = np.fromfile("star.cfl", "f4").reshape(-1, 6)[:, :3:2]
    np.testing.assert_array_equal([one.positions for one in ours], [star] * 8)
    if dimension == 13:  # Both give the same slices, so one reconstruction will do.
        bart("slice 3 0 a one", "copy a_traj one_traj", "slice 3 0 back image")
        np.save("maps.npy", np.ones((24, 24), "c8"))
        ours = np.stack([first_guess(task) for task in tasks_of("one.cfl", maps="maps.npy")], -1)
        theirs = result("image")
        assert_alike(ours, theirs, 0.95)
        assert np.corrcoef(ours[..., ::-1].ravel(), theirs.ravel())[0, 1] < 0.9


@needs("bart")
def test_a_cartesian_phantom_of_bart_gives_its_image():
    bart("phantom -k -x32 -s4 a", "fft -i 3 a coils", "rss 8 coils image")
    assert_alike(first_guess(tasks_of("a.cfl")[0]), result("image")[..., 0], 0.9999)


@needs("bart")
def test_a_kooshball_of_bart_is_refused_by_name():
    bart("traj -r -3 -x16 -y40 a_traj", "phantom -k -3 -t a_traj a")
    with pytest.raises(InputError, match="3-D trajectory"):
        tasks_of("a.cfl")


GENERATE = "ismrmrd_generate_cartesian_shepp_logan"


@needs(GENERATE)
@pytest.mark.parametrize("options", ["", "-C", "-k", "-c1", "-m48"])
def test_a_file_of_ismrmrd_s_generator_gives_the_image_of_its_reconstruction(options):
    size = "" if "-m" in options else "-m32"
    run(f"{GENERATE} {size} -n0.01 {options} -o a.h5", "ismrmrd_recon_cartesian_2d a.h5")
    with h5py.File("a.h5") as file:
        theirs = file["dataset/cpp/data"][()].squeeze().T  # It has the readout along its columns.
    assert_alike(first_guess(tasks_of("a.h5")[0]), theirs, 0.9999)


@needs(GENERATE)
def test_its_accelerated_repetitions_hold_the_lines_of_the_full_scan():
    run(f"{GENERATE} -m32 -n0 -o full.h5", f"{GENERATE} -m32 -n0 -a2 -w12 -o a.h5")
    (full,), lines = slices_of("full.h5"), np.arange(32)
    frames = slices_of("a.h5")
    assert len(frames) == 2
    for number, frame in enumerate(frames):
        measured = (lines % 2 == number) | ((lines >= 10) & (lines < 22))
        np.testing.assert_allclose(frame.values, full.values * measured, atol=1e-5)
