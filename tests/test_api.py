"""Arrays in, result out."""

import gc
import subprocess
import sys
import weakref
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import lightning_vrld as vrld
from lightning_vrld import api
from lightning_vrld.cli import main
from lightning_vrld.mri.coils import birdcage_maps
from tests import ct_files
from tests.builders import ROOT, TOY, write_cfl
from tests.raw_files import centred_fft, exact_samples, radial, white

SIDE = 48
Y, X = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
PHASE = 1.5 * X + Y**2 + 0.6 * (np.hypot(X - 0.2, Y) < 0.2)
MAPS = birdcage_maps(4, (SIDE, SIDE)).numpy()
SHORT = {"options": {"calls": 12}}
DEGREES = ct_files.DEGREES[::3]
LINES = ct_files.noisy(ct_files.exact(DEGREES, 32, size=32))


@pytest.fixture(scope="module")
def image(head):
    return head(SIDE) * np.exp(1j * PHASE)


def measured(image, maps=MAPS, step=2, centre=10):
    kspace = centred_fft(image * maps, (-2, -1))
    lines = [*range(0, SIDE, step), *range((SIDE - centre) // 2, (SIDE + centre) // 2)]
    return (kspace + white(*kspace.shape, std=0.003)) * np.isin(np.arange(SIDE), lines)


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def phase_error(result, image):
    return np.sqrt(np.mean(np.angle(np.exp(1j * result.phase) / image)[abs(image) > 0.2] ** 2))


@pytest.mark.parametrize("kind", ["kspace", "sinogram"])
def test_an_array_its_file_and_the_command_give_the_same_bits(image, kind):
    array, options = (measured(image), {}) if kind == "kspace" else (LINES, {"arc": 180})
    np.save("a.npy", array)
    scan = (vrld.KSpace if kind == "kspace" else vrld.Sinogram)(torch.tensor(array), **options)
    typed = [f"--data.{kind}.{name}={value}" for name, value in options.items()]
    typed += ["--model.options.calls=12", "--seed_everything=3", "--output=out"]
    assert main(["predict", f"--config={kind}.yaml", "--data.path=a.npy", *typed]) == 0
    command = vrld.Result.load("out")
    for given in (scan, vrld.read("a.npy", **options)):
        result = vrld.reconstruct(given, seed=3, **SHORT)
        np.testing.assert_equal({name: result.maps[name] for name in command.maps}, command.maps)
    np.testing.assert_allclose(command.samples, result.samples, atol=1e-6)
    assert (result.phase is None) == (kind == "sinogram")
    assert not np.array_equal(vrld.reconstruct(scan, **SHORT).samples, result.samples)


@pytest.mark.parametrize("method", [{"method": "direct"}, SHORT, SHORT | {"prior": "brain"}])
def test_with_the_users_maps_the_phase_is_that_of_the_image(image, method):
    step = 1 if "method" in method else 2
    result = vrld.reconstruct(vrld.KSpace(measured(image, step=step), maps=MAPS), **method)
    assert error(result.reconstruction, abs(image)) < 0.06
    assert phase_error(result, np.exp(1j * PHASE) * np.maximum(abs(image), 1e-9)) < 0.05


def test_without_maps_the_phase_keeps_its_detail(image):
    result = vrld.reconstruct(vrld.KSpace(measured(image)), **SHORT)
    rest = np.exp(1j * (result.phase - PHASE))  # That of a virtual coil, which is smooth.
    steps = np.angle(rest[1:] / rest[:-1])[(abs(image[1:]) > 0.2) & (abs(image[:-1]) > 0.2)]
    assert np.quantile(abs(steps), 0.99) < 0.25


@pytest.mark.parametrize("shading", [1, 300 * (1.2 + 0.5 * X)])
def test_maps_need_no_acs_region_and_keep_their_own_scale(image, shading):
    maps = MAPS * shading
    result = vrld.reconstruct(vrld.KSpace(measured(image, maps, 2, 0), maps=maps), **SHORT)
    assert error(result.reconstruction, abs(image)) < 0.06


def test_with_maps_even_the_central_line_may_be_missing(image):
    kspace = measured(image, step=1) * (np.arange(SIDE) % 2)
    found = vrld.reconstruct(vrld.KSpace(kspace, maps=MAPS), **SHORT).reconstruction
    assert error(found, abs(image)) < 0.06


def test_the_target_of_a_masked_scan_is_in_the_units_of_the_maps(image):
    maps, mask = 2 * MAPS * (1.2 + 0.5 * X), vrld.MaskSettings("equispaced", 2)
    scan = vrld.KSpace(measured(image, maps, 1), maps=maps, mask=mask)
    assert error(vrld.reconstruct(scan, method="direct")["target"], abs(image)) < 0.03


def test_an_echo_that_is_off_centre_keeps_its_ramp_of_phase(image):
    ramp = np.exp(2j * np.pi * 6 * (np.arange(SIDE) - SIDE // 2) / SIDE)
    result = vrld.reconstruct(
        vrld.KSpace(measured(image * ramp, step=1), maps=MAPS), method="direct"
    )
    assert "rolled" in result.metrics[0]["assumed"]
    assert error(result.reconstruction * np.exp(1j * result.phase), image * ramp) < 0.05


def test_kspace_with_its_centre_in_the_corner_keeps_its_phase(image):
    unshifted = np.fft.ifftshift(measured(image, step=1), (1, 2))
    result = vrld.reconstruct(vrld.KSpace(unshifted, maps=MAPS), method="direct")
    assert error(result.reconstruction * np.exp(1j * result.phase), image) < 0.05


@pytest.mark.parametrize("axes", ["hwc", "cwh", "hwcs", "cshw", "ckhw", "khwc"])
@pytest.mark.parametrize("follow", [True, False])
def test_maps_are_in_the_order_of_their_kspace_or_in_the_usual_one(image, axes, follow):
    turns = np.exp(1j * np.arange(12 if len(axes) == 4 else 1) / 4)[:, None, None]
    image, maps = image[:, 4:-4], MAPS[..., 4:-4] * turns[:, None]
    kspace = centred_fft(image * maps, (0, 2, 3) if "k" in axes else (2, 3))
    kspace += white(*kspace.shape, std=0.003)
    arranged = f"schw->{axes.replace('k', 's')}"
    maps = np.einsum(arranged, maps) if follow else maps.squeeze()
    scan = vrld.KSpace(np.einsum(arranged, kspace), axes=axes, maps=maps)
    result = vrld.reconstruct(scan, method="direct")
    found = result.reconstruction * np.exp(1j * result.phase)
    assert error(found, image + 0 * turns) < 0.05


def test_maps_may_be_pairs_of_parts_like_their_kspace(image):
    kspace, maps = (torch.view_as_real(torch.tensor(a)) for a in (measured(image, step=1), MAPS))
    result = vrld.reconstruct(vrld.KSpace(kspace, maps=maps), method="direct")
    assert error(result.reconstruction * np.exp(1j * result.phase), image) < 0.05


@pytest.mark.parametrize("sets", [1, 2])
def test_a_volume_takes_the_maps_that_bart_ecalib_finds_in_it(sets):
    for command in (
        "phantom -3 -x 24 -s 4 -k clean",
        "noise -s 1 -n 1 clean k",
        f"ecalib -m {sets} -r 12 -k 4 k maps",
        "slice 4 0 maps first",
        "fft -iu 7 k coils",
        "fmac -C -s 8 coils first sense",
    ):
        subprocess.run(["bart", *command.split()], check=True, capture_output=True)
    sense = np.fromfile("sense.cfl", "c8").reshape((24, 24, 24), order="F")
    result = vrld.reconstruct(vrld.read("k.cfl", maps="maps", map_sets=1), method="direct")
    assert error(result.reconstruction * np.exp(1j * result.phase), sense) < 0.1


def test_oblong_maps_give_a_normalised_trajectory_its_shape(image):
    spokes, image, maps = radial(40, SIDE), image[:, 4:-4], MAPS[..., 4:-4]
    samples = exact_samples(np.pad(image * maps, ((0, 0), (0, 0), (4, 4))), spokes)
    samples = (samples + white(*samples.shape, std=0.003)) * (SIDE / 40) ** 0.5
    result = vrld.reconstruct(vrld.KSpace(samples, trajectory=spokes / SIDE, maps=maps), **SHORT)
    assert error(result.reconstruction, abs(image)) < 0.08


def test_the_programs_own_defaults_of_torch_change_nothing_and_are_kept(image):
    scan, quick = vrld.KSpace(measured(image)), {"prior": TOY, "options": {"calls": 3}}
    expected = vrld.reconstruct(scan, **quick)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            found, later = vrld.reconstruct(scan, **quick), torch.ones(1)
    finally:
        torch.set_default_dtype(torch.float32)
    np.testing.assert_equal(found.maps, expected.maps)
    assert (later.dtype, later.is_meta) == (torch.float64, True)


def test_loading_a_scan_as_a_result_points_to_read():
    np.save("a.npy", FULL)
    with pytest.raises(vrld.InputError, match=r"a\.npy is not a result\. For a scan, use read"):
        vrld.Result.load("a.npy")


def test_the_maps_of_bart_ecalib_give_its_phase_and_nothing_outside_the_body(image):
    small = np.zeros_like(image)
    small[12:36, 12:36] = image[::2, ::2]
    write_cfl(Path("k.cfl"), measured(small, centre=24))
    for command in ("ecalib -r 20 k maps", "pics -S -r 0.001 k maps sense"):
        subprocess.run(["bart", *command.split()], check=True, capture_output=True)
    maps = np.fromfile("maps.cfl", "c8").reshape((SIDE, SIDE, -1), order="F")
    sense = np.fromfile("sense.cfl", "c8").reshape((SIDE, SIDE, -1), order="F")[..., 0]
    result, outside = vrld.reconstruct(vrld.read("k.cfl", maps="maps"), **SHORT), ~maps.any(-1)
    assert outside.sum() > 100
    for found in (result.reconstruction, result.std, result.baseline, *result.samples):
        assert not found[outside].any()
    assert error(result.reconstruction, abs(small)) < 0.1
    assert phase_error(result, np.where(abs(small) > 0.2, sense / (abs(sense) + 1e-9), 0.1)) < 0.1


def test_a_trajectory_and_its_maps_may_be_arrays(image):
    spokes = radial(30, SIDE)
    samples = exact_samples(image * MAPS, spokes)
    scan = vrld.KSpace(samples + white(*samples.shape, std=0.003), trajectory=spokes, maps=MAPS)
    result = vrld.reconstruct(scan, **SHORT)
    assert error(result.reconstruction, abs(image)) < 0.08
    assert phase_error(result, np.exp(1j * PHASE) * np.maximum(abs(image), 1e-9)) < 0.08


def test_maps_follow_the_axes_the_slices_and_the_size_of_their_kspace(image):
    maps = np.stack([MAPS, MAPS[::-1]])
    kspace = np.stack([measured(image, one, 1) for one in maps]).transpose(2, 3, 1, 0)
    scan = vrld.KSpace(kspace, axes="hwcs", maps=maps.transpose(2, 3, 1, 0), image_size=32)
    phases = vrld.reconstruct(scan, method="direct").phase
    inside = abs(image[::3, ::3]) > 0.3
    assert phases.shape == (2, 32, 32)
    assert np.median(abs(phases[:, ::2, ::2] - PHASE[::3, ::3])[:, inside], 1).max() < 0.05


def test_a_noise_scan_gives_the_same_as_its_file(image):
    np.save("noise.npy", noise := white(4, 500, std=0.003))
    images = [
        vrld.reconstruct(vrld.KSpace(measured(image), noise_scan=given), method="direct").metrics
        for given in (noise, "noise.npy", 2 * noise)
    ]
    levels = [rows[0]["noise_std"] for rows in images]
    assert levels[0] == levels[1] == pytest.approx(levels[2] / 2)


def test_projections_take_their_flats_and_darks_as_arrays_and_no_file_nearby():
    views, flat, dark = ct_files.frames(2)
    Path("angles.txt").write_text("1 2 3")
    scan = vrld.Sinogram(views, axes="vsd", angles=ct_files.DEGREES, flats=flat, darks=dark)
    found = vrld.reconstruct(scan, method="direct").reconstruction
    assert error(found, ct_files.densities(2)[:, None, None] * ct_files.TRUTH) < 0.2
    with pytest.raises(vrld.InputError, match=r"sinogram does not give its angles\. Set arc"):
        vrld.reconstruct(vrld.Sinogram(LINES))


def test_a_prior_may_be_an_object():
    scan = vrld.Sinogram(LINES, arc=180)
    results = [vrld.reconstruct(scan, prior=p, **SHORT) for p in (TOY, vrld.load_prior(TOY))]
    np.testing.assert_equal(results[0].maps, results[1].maps)


def test_a_result_is_saved_whole_and_never_over_anything(image):
    scan = vrld.KSpace(np.stack([measured(image), 0 * MAPS]), voxel_size=(3, 0.5, 0.5))
    result = vrld.reconstruct(scan, prior=TOY, **SHORT)
    assert (result.samples.shape, result.flags) == ((2, 2, SIDE, SIDE), ["empty"])
    result.save("run")
    loaded = vrld.Result.load("run")
    np.testing.assert_equal(loaded.maps, result.maps)
    assert (loaded.metrics, loaded.voxel_size) == (result.metrics, (3, 0.5, 0.5))
    with h5py.File("run/reconstructions/kspace.h5") as file:
        np.testing.assert_array_equal(file["phase"], result.phase)
    assert "<html" in Path("run/report.html").read_text()
    with pytest.raises(vrld.InputError, match="overwrite=True"):
        result.save("run")
    result.save("run", overwrite=True)


@pytest.mark.parametrize(("run", "sampler"), [("version_1/predict", 1), ("version_2/kspace", 2)])
def test_results_of_earlier_releases_load(run, sampler):
    result = vrld.Result.load(ROOT / "tests/stored" / run)
    with h5py.File(next((ROOT / "tests/stored" / run).glob("reconstructions/*"))) as file:
        np.testing.assert_array_equal(result.std, file["std"][0])
    assert (result.metrics[0]["sampler"], result.phase) == (sampler, None)


FULL = centred_fft(ct_files.ellipse_image(SIDE) * MAPS, (1, 2))
BAD = {
    "kspace is real": lambda: vrld.KSpace(FULL.real),
    r"kspace holds str.*read\(\)": lambda: vrld.KSpace("a.npy"),
    "kspace holds NaN": lambda: vrld.KSpace(FULL * np.nan),
    "kspace has shape .* Set axes": lambda: vrld.KSpace(FULL[0, 0]),
    "^axes is 'hw'": lambda: vrld.KSpace(FULL, axes="hw"),
    "Did you mean maps": lambda: vrld.KSpace(FULL, map=MAPS),
    r"^maps has \(slices, coils\) of \(1, 3\)": lambda: vrld.KSpace(FULL, maps=MAPS[:3]),
    r"^maps has \(slices, coils\) of \(2, 4\)": lambda: vrld.KSpace(FULL, maps=[MAPS, MAPS]),
    "Did you mean random": lambda: vrld.KSpace(FULL, mask=vrld.MaskSettings("Random")),
    "^image_size takes int": lambda: vrld.KSpace(FULL, image_size=(48, 40)),
    "^rows is range": lambda: vrld.Sinogram(LINES, rows=range(0, 8, 4)),
    "For an array, use KSpace": lambda: vrld.read(FULL),
    r"^maps has images of shape \(48, 40\)": lambda: vrld.KSpace(FULL, maps=MAPS[..., :40]),
    "^maps holds NaN": lambda: vrld.KSpace(FULL, maps=MAPS * np.nan),
    "^maps is all zeros": lambda: vrld.KSpace(FULL, maps=0 * MAPS),
    "^noise_scan has shape": lambda: vrld.KSpace(FULL, noise_scan=white(3, 99)),
    "multiply the k-space": lambda: vrld.KSpace(FULL, mask=np.ones(SIDE)),
    "^voxel_size is": lambda: vrld.KSpace(FULL, voxel_size=(1, -1)),
    "sinogram is complex": lambda: vrld.Sinogram(FULL),
    "rows of different lengths": lambda: vrld.Sinogram([[1, 2], [3]]),
    "^arc takes float": lambda: vrld.Sinogram(LINES, arc="half"),
    "there are 19 angles": lambda: vrld.Sinogram(LINES, angles=DEGREES[1:]),
    "^flats has shape": lambda: vrld.Sinogram(LINES, arc=180, flats=np.ones(7)),
    "angles of sinogram hold NaN": lambda: vrld.Sinogram(LINES, angles=DEGREES * np.nan),
    "one small letter an axis": lambda: vrld.KSpace(FULL, axes="CHW"),
    "^angles is a keyword of Sinogram": lambda: vrld.KSpace(FULL, angles=DEGREES),
    "^voxel_size is a keyword of KSpace": lambda: vrld.Sinogram(LINES, voxel_size=(1, 1)),
    "does not exist": lambda: vrld.read("a.npy"),
    r"Give KSpace\(array\)": lambda: FULL,
}


@pytest.mark.parametrize("words", BAD)
def test_a_bad_scan_is_refused_in_the_terms_of_its_arguments(words):
    with pytest.raises(vrld.InputError, match=words) as caught:
        vrld.reconstruct(BAD[words](), method="direct")
    assert "--" not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"chain": 2}, "Did you mean chains"),
        ({"chains": 0}, "^chains must be above zero"),
        ({"options": {"call": 3}}, "Did you mean calls"),
        ({"runtime": {"bfloat": True}}, "Did you mean bfloat16"),
        ({"device": "abacus"}, "device abacus cannot be used"),
        ({"calls": 3}, "options={'calls'"),
        ({"maps": MAPS}, "Give it to KSpace"),
        ({"image_size": 32}, "Give it to KSpace"),
        ({"device": "mps"}, r"^device mps cannot be used \(.{,200}\)\. Try"),
        ({"prior": lambda x, sigma: x}, "^prior has no channels"),
        ({"seed": -1}, "seed is a whole number"),
    ],
)
def test_a_bad_option_is_refused_by_name(options, words):
    with pytest.raises(vrld.InputError, match=words):
        vrld.reconstruct(vrld.KSpace(FULL), **options)


def test_long_work_shows_a_bar_and_a_note_comes_once(monkeypatch, capsys, caplog):
    monkeypatch.setattr(api, "PATIENCE", 0)
    scan = vrld.Sinogram(np.stack([LINES + 0.1 + n / 100 for n in range(10)]), axes="svd", arc=180)
    assert len(vrld.reconstruct(scan, method="direct").metrics) == 10
    assert "100%" in capsys.readouterr().err
    assert caplog.text.count("the air was brought to 0") == 1


def test_fbp_with_a_wrong_centre_blames_the_centre_and_no_prior(caplog):
    scan = vrld.Sinogram(ct_files.noisy(ct_files.exact()), arc=180, centre=40)
    assert "poor_fit" in vrld.reconstruct(scan, method="direct").flags
    assert "rotation axis" in caplog.text
    assert "prior" not in caplog.text


def test_neither_lightning_nor_an_unused_network_is_imported():
    np.save("a.npy", FULL)
    program = "import sys, lightning_vrld as v; v.reconstruct(v.read('a.npy'), method='direct')"
    program += "; from lightning_vrld.cli import main; assert not main(sys.argv[1:])"
    program += "; print(sorted({'lightning', 'diffusers', 'sympy'} & sys.modules.keys()))"
    typed = ("predict", "--config=kspace.yaml", "--data.path=a.npy", "--model.method=direct")
    assert subprocess.check_output([sys.executable, "-c", program, *typed]).strip() == b"[]"
    assert vrld.Result.load("runs/predict").reconstruction.any()


def test_reconstruct_lets_go_of_the_array():
    lines = ct_files.exact()[::3].copy()
    vrld.reconstruct(vrld.Sinogram(lines, angles=DEGREES), method="direct")
    left = weakref.ref(lines)
    del lines
    gc.collect()
    assert left() is None


@pytest.mark.parametrize("kind", ["kspace", "sinogram"])
def test_the_lightning_classes_have_the_same_defaults(head, kind):
    values = measured(head(SIDE)) if kind == "kspace" else ct_files.exact()[::3]
    np.save("a.npy", values)
    angles = {"angles": list(map(float, DEGREES))} if kind == "sinogram" else {}
    few = {"options": {"calls": 3}, "holdout": False}
    data = vrld.ScanDataModule(kind, "a.npy", sinogram=vrld.SinogramSettings(**angles))
    found = vrld.PosteriorSamplingModule(**few).predict_step(data.tasks[0]).maps["reconstruction"]
    # What the presets of format 2 spelled out.
    spelled = few | {"prior": "xray"}
    if kind == "kspace":
        spelled |= {"prior": "mri", "options": {"calls": 3, "sigma_max": 2}}
    expected = vrld.reconstruct(vrld.read("a.npy", **angles), **spelled)
    np.testing.assert_array_equal(found, expected.reconstruction)
