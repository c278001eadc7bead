"""The paper's prior, `fastmri_brain.pth`, from Sun et al. 2024.

It is a guided-diffusion U-Net. Under other names, its tensors fill a `ScoreNetwork` of the `paper`
form, so `fit` can go on training it.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from torch import Tensor

from lightning_vrld.config import NetworkSpec
from lightning_vrld.priors.network import HEAD, ScoreNetwork
from lightning_vrld.priors.states import State, fill, find_state, require_scans

SIDE = 256

_ENDS = {
    "fourier_proj.W": "time_proj.weight",
    "auxil_embed.0": "time_embedding.linear_1",
    "auxil_embed.2": "time_embedding.linear_2",
    "input_blocks.0.0": "conv_in",
    "middle_block.0": "mid_block.resnets.0",
    "middle_block.1": "mid_block.attentions.0",
    "middle_block.2": "mid_block.resnets.1",
    "out.0": "conv_norm_out",
    "out.2": "conv_out",
}
_LAYERS = {
    "in_layers.0": "norm1",
    "in_layers.2": "conv1",
    "emb_layers.1": "time_emb_proj",
    "out_layers.0": "norm2",
    "out_layers.3": "conv2",
    "skip_connection": "conv_shortcut",
    "norm": "group_norm",
    "proj_out": "to_out.0",
}


def load_paper_prior(path: Path) -> ScoreNetwork | None:
    """Load the published file, or another of its authors' networks."""
    if not (state := find_state(path, "fourier_proj.W")):
        return None
    require_scans(path, state["input_blocks.0.0.weight"].shape[1], "label_emb.weight" in state)
    spec = _spec_of(state)
    places = _ENDS | dict(_blocks(spec))
    renamed = dict(part for key, value in state.items() for part in _renamed(key, value, places))
    network = ScoreNetwork(spec)
    fill(network.unet, renamed, path, "the paper's fastmri_brain.pth")
    network.side = SIDE
    return network


def _spec_of(state: State) -> NetworkSpec:
    """Read the architecture off the shapes. The rest is from the authors' configs and data set."""
    down, up = (
        len({key.split(".")[1] for key in state if key.startswith(side)})
        for side in ("input_blocks.", "output_blocks.")
    )
    # All levels but the first end, on the way up, with a second residual block.
    levels = 1 + sum(bool(re.match(r"output_blocks\.\d+\.[12]\.in_layers\.0\.b", k)) for k in state)
    firsts = [f"input_blocks.{block}" for block in range(1, down, up // levels)]
    return NetworkSpec(
        channels=state["input_blocks.0.0.weight"].shape[1],
        widths=[len(state[f"{block}.0.out_layers.3.bias"]) for block in firsts],
        layers_per_level=up // levels - 1,
        attention_levels=[n for n, block in enumerate(firsts) if f"{block}.1.qkv.bias" in state],
        patch_size=1,
        groups=32,
        sigma_min=0.01,
        peak_quantile=1.0,
        form="paper",
    )


def _blocks(spec: NetworkSpec) -> Iterator[tuple[str, str]]:
    """Pair the file's blocks, which are counted through all levels, with those of diffusers."""
    levels, span = len(spec.widths), spec.layers_per_level + 1
    for level in range(levels):
        rising = levels - 1 - level
        for layer in range(span):
            down, up = (
                f"input_blocks.{level * span + layer + 1}",
                f"output_blocks.{rising * span + layer}",
            )
            is_last = layer == span - 1
            step = "downsamplers.0" if is_last else f"resnets.{layer}"
            yield f"{down}.0", f"down_blocks.{level}.{step}"
            yield f"{up}.0", f"up_blocks.{rising}.resnets.{layer}"
            if attends := level in spec.attention_levels:
                yield f"{down}.1", f"down_blocks.{level}.attentions.{layer}"
                yield f"{up}.1", f"up_blocks.{rising}.attentions.{layer}"
            if is_last:
                yield f"{up}.{1 + attends}", f"up_blocks.{rising}.upsamplers.0"


def _renamed(key: str, value: Tensor, places: dict[str, str]) -> Iterator[tuple[str, Tensor]]:
    block = next((block for block in places if f"{key}.".startswith(f"{block}.")), None)
    if block is None:
        yield key, value  # For `fill` to name.
        return
    layer, _, kind = key[len(block) + 1 :].rpartition(".")
    value = value.squeeze(2) if value.ndim == 3 else value  # 1-D convolutions become linear.
    if layer == "qkv":
        parts = value.unflatten(0, (-1, 3, min(HEAD, len(value) // 3))).unbind(1)
        for name, part in zip("qkv", parts, strict=True):
            yield f"{places[block]}.to_{name}.{kind}", part.flatten(0, 1)
    else:
        yield ".".join(filter(None, (places[block], _LAYERS.get(layer, layer), kind))), value
