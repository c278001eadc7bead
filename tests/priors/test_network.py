import pytest
import torch

from lightning_vrld import load_prior
from lightning_vrld.system.files import bundled


@pytest.mark.parametrize("shape", [(33, 47), (230, 180), (5, 3)])
def test_the_network_takes_any_size_and_sigma_as_a_float_or_a_tensor(shape):
    network, x = load_prior("brain"), torch.randn(1, 1, *shape)
    assert network(x, 0.3).shape == x.shape
    assert torch.equal(network(x, 0.3), network(x, torch.tensor([0.3])))
    assert not torch.allclose(network(x, 0.3), network(x, 0.4))


def test_the_bundled_priors_are_small_and_denoise(head):
    clean = torch.from_numpy(2 * head(256) - 1)[None, None]
    for name in ("brain", "ct", "xray"):
        path = bundled("checkpoints") / f"{name}.safetensors"
        assert path.stat().st_size <= 5e6
        assert (load_prior(path)(clean + 0.2 * torch.randn_like(clean), 0.2) - clean).std() < 0.08
